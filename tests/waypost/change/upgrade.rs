use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use super::operator::{Operator, fleet};
use crate::support::dns::Question;
use crate::support::{Cdn, Origin, Process, Signal, eventually};

fn node(cdn: &Cdn, program: impl AsRef<Path>, role: &str, name: &str) -> Process {
    let mut command = Command::new(program.as_ref());
    command.args([role, "--name", name, "-c"]).arg(cdn.config());
    Process::spawn(&mut command, &cdn.path(&format!("{name}.log")))
}

async fn ready(cdn: &Cdn, name: &str) {
    let is_ready =
        async || cdn.admin(name, "/readyz").try_send().await.is_ok_and(|it| it.status == 200);
    eventually(&format!("{name} is ready"), is_ready).await;
}

#[tokio::test]
async fn a_node_restarts_into_the_installed_program_and_refuses_no_connection() {
    let origin = Origin::echo().await;
    let mut cdn = fleet(&origin);
    cdn.start(&["e2", "ns2"]).await;
    let program = cdn.path("waypost");
    // A file that this process had open for writing could not be run by a child of it.
    let install = async |from: &Path| {
        crate::support::run(Command::new("cp").arg(from).arg(cdn.path("staged"))).await.ok();
        std::fs::set_permissions(cdn.path("staged"), PermissionsExt::from_mode(0o755)).unwrap();
        std::fs::rename(cdn.path("staged"), &program).unwrap();
    };
    let built = Path::new(env!("CARGO_BIN_EXE_waypost"));
    install(built).await;
    let nodes = [
        ("e1", node(&cdn, &program, "edge", "e1")),
        ("ns1", node(&cdn, &program, "router", "ns1")),
    ];
    Operator::new(&cdn, "ann").sees(4, "file").await;

    install(&cdn.write("broken", "#!/bin/sh\necho no such key >&2\nexit 1\n")).await;
    nodes[0].1.signal(Signal::SIGUSR2);
    eventually("it keeps the old program", async || cdn.log("e1").contains("refuses: no such key"))
        .await;

    install(built).await;
    let clients = futures_util::future::join_all((0..4).map(async |_| {
        loop {
            assert_eq!(cdn.fetch("e1", "web", "/a").send().await.text(), "/a");
            assert_eq!(cdn.fetch("ns1", "go.web", "/a").send().await.status, 302);
            cdn.ask("ns1", &Question::a("web.cdn.test")).await;
        }
    }));
    let upgrades = async {
        for (name, process) in &nodes {
            process.signal(Signal::SIGUSR2);
            let runs_it = async || {
                std::fs::read_link(format!("/proc/{}/exe", process.pid())).unwrap() == program
            };
            eventually("it runs the new file", runs_it).await;
            ready(&cdn, name).await;
        }
    };
    tokio::select! {
        () = upgrades => {}
        _ = clients => {}
    }
    assert_eq!(origin.count("/a"), 1, "the cache has outlived it");
}

#[tokio::test]
#[ignore = "needs systemd-socket-activate"]
async fn a_node_takes_its_socket_from_systemd() {
    let origin = Origin::echo().await;
    let cdn = fleet(&origin);
    let mut command = Command::new("systemd-socket-activate");
    command.args(["-l", &cdn.address("e1", Cdn::HTTP).to_string(), env!("CARGO_BIN_EXE_waypost")]);
    let edge = Process::spawn(
        command.args(["edge", "--name", "e1", "-c"]).arg(cdn.config()),
        &cdn.path("e1.log"),
    );
    eventually("systemd listens", async || edge.log().contains("Listening on")).await;
    assert_eq!(cdn.fetch("e1", "web", "/a").send().await.text(), "/a");
}

#[tokio::test]
#[ignore = "needs the first release's program in WAYPOST_RELEASED"]
async fn a_fleet_with_nodes_of_the_first_release_serves_fills_and_purges() {
    let (released, origin) =
        (std::env::var("WAYPOST_RELEASED").expect("WAYPOST_RELEASED"), Origin::echo().await);
    let mut cdn = fleet(&origin);
    // It knows none of these keys.
    for key in [
        format!("dot = {}\n", Cdn::DOT),
        format!("proxy = {}\nicp = {}\nhtcp = {}\n", Cdn::PROXY, Cdn::ICP, Cdn::HTCP),
    ] {
        cdn.replace(&key, "");
    }
    let _old = [node(&cdn, &released, "edge", "e1"), node(&cdn, &released, "router", "ns1")];
    cdn.start(&["e2", "ns2"]).await;
    ready(&cdn, "e1").await;
    for router in ["ns1", "ns2"] {
        let all_up = async || cdn.command(&["status", "--router", router]).await.code == Some(0);
        eventually("all are up", all_up).await;
    }

    let paths: Vec<_> = (0..16).map(|number| format!("/{number}")).collect();
    for (round, router) in [(1, "ns1"), (2, "ns2"), (3, "ns1")] {
        for path in &paths {
            let sent_to =
                async |router| cdn.fetch(router, "go.web", path).send().await.header("location");
            assert_eq!(sent_to("ns1").await, sent_to("ns2").await);
            for edge in ["e1", "e2", "e1", "e2"] {
                assert_eq!(cdn.fetch(edge, "web", path).send().await.text(), *path);
            }
            assert_eq!(origin.count(path), round, "{path}");
        }
        cdn.command(&["purge", "--router", router, "--all", "--service", "web"]).await.ok();
    }
    let applied = cdn.command(&["apply", "--yes", "--watch", "200ms"]).await;
    assert!(applied.code == Some(3) && applied.stdout.contains("upgrade it"), "{applied:?}");
}
