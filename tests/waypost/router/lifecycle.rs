use super::{NO_ORIGIN, edges_offered};
use crate::support::{Cdn, Origin, Signal, eventually};

#[tokio::test]
async fn a_leaving_edge_serves_on_while_routers_send_it_nobody_and_a_second_signal_ends_it() {
    let origin = Origin::echo().await;
    let mut cdn = Cdn::new();
    cdn.tables("[routing]\nttl = 3600").router("ns1", "").region("eu", "");
    cdn.edge("e1", "eu", "").edge("e2", "eu", "").service("web", &origin.url(), "");
    cdn.start_all().await;

    cdn.process("e1").signal(Signal::SIGTERM);
    eventually("e1 has left", async || cdn.log("ns1").contains("e1 is leaving")).await;
    eventually("only e2 is offered", async || edges_offered(&cdn, "ns1").await == ["e2"]).await;
    assert_eq!(cdn.fetch("e1", "web", "/a").send().await.text(), "/a");
    assert_eq!(cdn.admin("e1", "/readyz").send().await.status, 503);
    assert_eq!(cdn.admin("e1", "/healthz").send().await.status, 200);
    cdn.stop("e1").await;
}

#[tokio::test]
async fn json_logs_are_one_object_a_line_and_hold_no_secret() {
    let mut cdn = Cdn::new();
    cdn.tables("[log]\nformat = \"json\"\nlevel = \"debug\"")
        .router("ns1", "")
        .service("web", NO_ORIGIN, "");
    cdn.start_all().await;
    cdn.top("not toml");
    assert!(!cdn.reload("ns1").await);
    cdn.stop("ns1").await;

    let (log, secret) =
        (cdn.log("ns1"), std::fs::read_to_string(cdn.path("fleet.secret")).unwrap());
    let level = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["level"].clone();
    assert_eq!(log.lines().map(level).filter(|level| level == "ERROR").count(), 1);
    assert!(!log.contains(&secret));
}

#[tokio::test]
async fn a_port_in_use_says_what_to_do() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "");
    let _taken = std::net::TcpListener::bind(cdn.address("ns1", Cdn::HTTP)).unwrap();
    let output = cdn.command(&["router"]).await;
    assert_eq!(output.code, Some(1));
    assert!(
        output.stderr.contains("Stop the program that has it")
            && output.stderr.contains("`ports.http`")
    );
}
