use std::os::unix::fs::PermissionsExt;

use crate::support::{Cdn, run, waypost};

#[tokio::test]
async fn what_init_writes_passes_check_and_is_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let command = async |arguments: &str| {
        run(waypost().args(arguments.split(' ')).current_dir(&folder)).await
    };
    command("init --zone cdn.example.com --router 127.0.0.53 --router ::1 --edge 127.0.0.53")
        .await
        .ok();
    let checked = command("check").await.ok();
    let has = |words: [&str; 3]| {
        checked.lines().any(|line| {
            words.iter().all(|word| line.split_whitespace().any(|found| found == *word))
        })
    };
    assert!(has(["cdn.example.com.", "NS", "ns2.cdn.example.com."]), "{checked}");
    assert!(has(["ns1.cdn.example.com.", "A", "127.0.0.53"]), "{checked}");

    let secret = folder.path().join("fleet.secret");
    assert_eq!(secret.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let before = std::fs::read(&secret).unwrap();
    assert_eq!(command("init").await.code, Some(1));
    assert_eq!(std::fs::read(&secret).unwrap(), before);
}

#[tokio::test]
async fn a_misspelt_key_is_refused_with_its_line_and_the_nearest_key() {
    let mut cdn = Cdn::new();
    cdn.top("stat_dir = \"x\"");
    let output = cdn.command(&["check"]).await;
    assert_eq!(output.code, Some(1));
    assert!(
        output.stderr.contains("cdn.toml:3:1") && output.stderr.contains("`state_dir`"),
        "{output:?}"
    );
}

#[tokio::test]
async fn check_reads_every_file_that_the_config_names() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").service("web", "http://127.0.0.1:9", "signing_keys = [\"web.key\"]");
    assert!(cdn.command(&["check"]).await.stderr.contains("web.key"));
    cdn.write("web.key", "k".repeat(32));
    cdn.command(&["check"]).await.ok();
    cdn.write("fleet.secret", "short");
    assert!(cdn.command(&["check"]).await.stderr.contains("fewer than 32 characters"));
}

#[tokio::test]
async fn one_port_for_two_of_a_node_s_listeners_is_refused_by_their_keys() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", &format!("ports.http = {}", Cdn::ADMIN));
    for command in ["check", "router"] {
        let output = cdn.command(&[command]).await;
        assert!(output.stderr.contains("`ports.http` and `admin` of ns1"), "{output:?}");
        assert_eq!(output.code, Some(1));
    }
}

#[tokio::test]
async fn a_node_must_be_named_when_there_are_several() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").router("ns2", "");
    assert!(
        cdn.command(&["router"]).await.stderr.contains("--name which router this is: ns1, ns2")
    );
    assert!(cdn.command(&["edge", "--name", "ns1"]).await.stderr.contains("lists no edge"));
}

#[tokio::test]
async fn every_command_has_an_example_and_a_completion() {
    let completions = run(waypost().args(["completions", "bash"])).await.ok();
    let help = run(waypost().arg("--help")).await.ok();
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed
        .filter(|line| !line.starts_with("   "))
        .filter_map(|line| line.split_whitespace().next())
        .collect();
    assert!(commands.len() > 10, "{help}");
    for command in commands.into_iter().filter(|&command| command != "help") {
        assert!(
            run(waypost().args([command, "--help"])).await.ok().contains("Example"),
            "{command}"
        );
        assert!(completions.contains(command), "{command}");
    }
}
