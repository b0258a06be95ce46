//! What a CA says besides yes and no. Pebble says none of it, so nginx does, in front of it.

use std::process::Command;

use tokio::net::TcpStream;

use super::fetch;
use super::pebble::Pebble;
use crate::support::{Cdn, Process, eventually};

/// One router, whose CA answers by these `locations`.
async fn behind_nginx(locations: &str) -> (Cdn, Pebble, Process) {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").service("web", "http://127.0.0.1:9", "").service(
        "shop",
        "http://127.0.0.1:9",
        "",
    );
    let (router, host) = (cdn.address("ns1", Cdn::DNS), cdn.network.host(240));
    let pebble = Pebble::start(&mut cdn, router).await;
    cdn.replace(":14000/dir", ":14002/dir");
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path .;"))
        .concat();
    let config = format!(
        r#"daemon off; master_process off; pid nginx.pid; events {{}}
        http {{ {temporary} access_log asked.log; server {{
            listen {host}:14002 ssl; ssl_certificate pebble.pem; ssl_certificate_key pebble.key;
            proxy_set_header Host $http_host;
            location / {{
                proxy_pass https://{host}:14000;
                sub_filter_types *;
                sub_filter '"newNonce"' '"renewalInfo": "https://{host}:14002/advice", "newNonce"';
            }}
            {locations}
        }} }}"#
    );
    let mut command = Command::new("nginx");
    command
        .args(["-e", "stderr", "-c"])
        .arg(cdn.write("nginx.conf", config))
        .arg("-p")
        .arg(cdn.path(""));
    let nginx = Process::spawn(&mut command, &cdn.path("nginx.log"));
    eventually("nginx listens", async || TcpStream::connect((host, 14002)).await.is_ok()).await;
    cdn.start_all().await;
    (cdn, pebble, nginx)
}

async fn orders(cdn: &Cdn, result: &str) -> f64 {
    cdn.metrics("ns1").await.sum("waypost_acme_orders_total", &[("result", result)])
}

#[tokio::test]
#[ignore = "needs pebble, nginx and curl"]
async fn after_a_429_nothing_is_ordered_until_its_time_and_the_log_has_the_reason() {
    let (cdn, _pebble, _nginx) = behind_nginx(
        r#"location = /order-plz {
            add_header Retry-After 7200 always; default_type application/problem+json;
            return 429 '{"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many new orders", "status": 429}';
        }"#,
    )
    .await;
    eventually("both orders fail", async || orders(&cdn, "failed").await == 2.0).await;
    let log = cdn.log("ns1");
    assert!(log.contains("too many new orders") && log.contains("trying again in 71"), "{log}");
    // A reload ends any other pause.
    for _ in 0..20 {
        assert!(cdn.reload("ns1").await);
    }
    assert_eq!(
        std::fs::read_to_string(cdn.path("asked.log")).unwrap().matches("/order-plz").count(),
        2
    );
}

#[tokio::test]
#[ignore = "needs pebble, nginx and curl"]
async fn a_young_certificate_is_renewed_when_the_ca_asks_for_that() {
    let (cdn, _pebble, _nginx) = behind_nginx(
        r#"location /advice/ { return 200 '{"suggestedWindow": {"start": "2020-01-01T00:00:00Z", "end": "2020-01-02T00:00:00Z"}}'; }"#,
    )
    .await;
    eventually("a third is issued", async || orders(&cdn, "issued").await > 2.0).await;
}

#[tokio::test]
#[ignore = "needs pebble and curl"]
async fn sixty_names_that_cannot_be_validated_hold_up_no_other() {
    let mut cdn = Cdn::new();
    let names: Vec<_> = (0..60).map(|number| format!("n{number}.example")).collect();
    cdn.router("ns1", "").service("bad", "http://127.0.0.1:9", &format!("hostnames = {names:?}"));
    cdn.service("web", "http://127.0.0.1:9", "");
    let router = cdn.address("ns1", Cdn::DNS);
    let pebble = Pebble::start(&mut cdn, router).await;
    cdn.start_all().await;
    let serves = async || {
        fetch(cdn.address("ns1", Cdn::HTTPS), "https://web.cdn.test/", &pebble.root).await.is_ok()
    };
    eventually("web has its certificate", serves).await;
    eventually("all sixty have failed", async || orders(&cdn, "failed").await >= 60.0).await;
    assert!(cdn.log("ns1").contains("urn:ietf:params:acme:error"), "{}", cdn.log("ns1"));
}
