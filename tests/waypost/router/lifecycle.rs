use axum::body::Body;
use futures_util::{StreamExt, stream};
use http::Request;
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::{NO_ORIGIN, edges_offered};
use crate::support::dns::Question;
use crate::support::{Cdn, Origin, Signal, eventually, reply};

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
    assert_eq!(cdn.command(&["status"]).await.code, Some(3));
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
async fn every_reload_warns_of_what_still_needs_a_restart() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").start_all().await;
    cdn.tables("[limits]\nconnections = 7").write("fleet.secret", "n".repeat(32));
    assert!(cdn.reload("ns1").await && cdn.reload("ns1").await);
    for key in ["`limits`", "`secret_file`"] {
        assert_eq!(cdn.log("ns1").matches(key).count(), 2, "{key}");
    }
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

#[tokio::test]
async fn a_stopping_edge_finishes_a_transfer_and_loses_no_request_on_an_open_connection() {
    let (finish, finished) = tokio::sync::watch::channel(false);
    let origin = Origin::start(move |request| {
        let (mut finished, is_slow) = (finished.clone(), request.uri() == "/slow");
        let end = async move { finished.wait_for(|&done| done || !is_slow).await.map(|_| "end") };
        let body = stream::iter([Ok("start ")]).chain(stream::once(end));
        std::future::ready(reply(200, &[("cache-control", "max-age=60")], Body::from_stream(body)))
    })
    .await;
    let mut cdn = Cdn::new();
    cdn.tables("[routing]\nttl = 0").router("ns1", "").region("eu", "").edge("e1", "eu", "");
    cdn.service("web", &origin.url(), "").start_all().await;
    let slow = cdn.fetch("e1", "web", "/slow").open().await.unwrap();
    let stream = TokioIo::new(TcpStream::connect(cdn.address("e1", Cdn::HTTP)).await.unwrap());
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await.unwrap();
    tokio::spawn(connection);

    cdn.process("e1").signal(Signal::SIGTERM);
    loop {
        let request =
            Request::get("/quick").header("host", "web.cdn.test").body(Body::empty()).unwrap();
        sender.ready().await.expect("it closed without saying so");
        let (head, body) = sender.send_request(request).await.unwrap().into_parts();
        assert_eq!(body.collect().await.unwrap().to_bytes(), "start end");
        if head.headers.get("connection").is_some_and(|value| value == "close") {
            break;
        }
    }
    assert!(cdn.process("e1").is_running());
    finish.send_replace(true);
    assert_eq!(slow.collect().await.unwrap().to_bytes(), "start end");
    assert!(cdn.process("e1").exit().await.success());
}

#[tokio::test]
async fn a_leaving_drained_or_dead_router_is_left_out_of_the_go_name() {
    let mut cdn = Cdn::new();
    cdn.tables("[routing]\nttl = 3600").service("web", NO_ORIGIN, "");
    cdn.router("ns1", "").router("ns2", "").router("ns3", "").router("ns4", "").start_all().await;
    let offered =
        async |cdn: &Cdn, router| cdn.ask(router, &Question::a("go.web")).await.addresses();
    eventually("all are offered", async || offered(&cdn, "ns1").await.len() == 4).await;

    cdn.command(&["drain", "ns2"]).await.ok();
    cdn.process("ns3").signal(Signal::SIGTERM);
    cdn.kill("ns4");
    for router in ["ns1", "ns2", "ns3"] {
        eventually("only ns1 is offered", async || offered(&cdn, router).await == [cdn.ip("ns1")])
            .await;
    }
}
