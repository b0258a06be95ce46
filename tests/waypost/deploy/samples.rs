use serde_json::{Value, json};

use super::read;
use crate::support::{Cdn, Process, eventually, run, waypost};

/// What `waypost check --json` says of a config. It starts nothing, so any address may be in it.
async fn check(config: &str) -> Value {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("cdn.toml"), config).unwrap();
    let mut command = waypost();
    command.args(["check", "--json"]).current_dir(&folder).env("WAYPOST_SECRET", "s".repeat(32));
    serde_json::from_str(&run(&mut command).await.ok()).unwrap()
}

fn with_https(config: &str) -> String {
    assert!(config.contains("# [tls.acme]\n# directory"));
    config.replace("# [tls.acme]\n# directory", "[tls.acme]\ndirectory")
}

#[tokio::test]
async fn the_config_for_kubernetes_and_the_one_in_the_migration_guide_pass_check() {
    let in_config_map = read("deploy/kubernetes/cdn.toml");
    let guide = read("docs/migration.md");
    let in_guide = guide.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    for config in [&in_config_map, &with_https(&in_config_map), in_guide] {
        assert_eq!(check(config).await["warnings"], json!([]), "{config}");
    }
}

#[tokio::test]
async fn the_deployment_guide_makes_a_valid_config_whose_state_is_where_the_units_allow() {
    let guide = read("docs/deployment.md").replace("\\\n", "");
    let line = guide.lines().find(|line| line.starts_with("waypost init")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    run(waypost().args(line.split_whitespace().skip(1)).current_dir(&folder)).await.ok();

    let path = folder.path().join("cdn/cdn.toml");
    let config = with_https(&std::fs::read_to_string(&path).unwrap());
    assert!(config.contains("state_dir = \"/var/lib/waypost\"\n"), "{config}");
    std::fs::write(&path, config).unwrap();
    let checked = run(waypost().args(["check", "-c"]).arg(path)).await;
    assert_eq!(checked.stderr, "");
    let checked = checked.ok();
    let records: Vec<_> = checked.lines().filter(|line| line.contains(" IN ")).collect();
    assert!(records.len() == 4 && records.iter().all(|record| guide.contains(record)), "{checked}");
}

#[tokio::test]
async fn a_pod_finds_its_entry_by_the_full_name_of_its_machine() {
    let mut cdn = Cdn::new();
    cdn.router("node-1", "").router("node-2", "");
    let mut command = waypost();
    command.arg("router").env("WAYPOST_CONFIG", cdn.config());
    command.env("WAYPOST_NAME", "node-2.cluster.example");
    let _pod = Process::spawn(&mut command, &cdn.path("pod.log"));
    let answers = async || cdn.admin("node-2", "/readyz").try_send().await.is_ok();
    eventually("node-2 answers", answers).await;
}
