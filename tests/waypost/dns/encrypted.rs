//! DNS over TLS, QUIC and HTTPS.

use std::process::Command;

use super::*;
use crate::support::{eventually, run};

#[tokio::test]
#[ignore = "needs kdig"]
async fn kdig_gets_one_answer_by_every_transport_and_idlers_cannot_hold_the_port() {
    let mut cdn = fleet();
    let trust = cdn
        .tables("[dns]\nencrypted = ['tls', 'quic', 'https']\ndnssec = true\ntcp_connections = 4")
        .certify("static", "");
    let ca = format!(
        "+tls-ca={} +tls-hostname=go.static.cdn.test",
        cdn.write("ca.pem", trust.pem).display()
    );
    start(&mut cdn).await;
    let mut idlers = Vec::new();
    for _ in 0..8 {
        idlers.push(tokio::net::TcpStream::connect(cdn.address("ns1", Cdn::DOT)).await.unwrap());
    }
    eventually("the idlest are closed", async || {
        cdn.metrics("ns1").await.sum("waypost_dns_tcp_evictions_total", &[]) == 4.0
    })
    .await;
    let mut answers = Vec::new();
    for (port, options) in [
        (Cdn::DNS, "+notcp".into()),
        (Cdn::DNS, "+tcp".into()),
        (Cdn::DOT, ca.clone()),
        (Cdn::DOT, format!("{ca} +quic")),
        (Cdn::HTTPS, format!("{ca} +https")),
        (Cdn::HTTPS, format!("{ca} +https +https-get")),
    ] {
        let line = format!(
            "@{} -p {port} +short +dnssec +subnet=10.0.5.0/24 {options} a1.static.cdn.test",
            cdn.ip("ns1")
        );
        let mut lines: Vec<_> = run(Command::new("kdig").args(line.split(' ')))
            .await
            .ok()
            .lines()
            .filter(|it| !it.is_empty())
            .map(String::from)
            .collect();
        lines.sort();
        answers.push(lines);
    }
    assert!(answers[0].len() == 3 && answers.iter().all(|it| *it == answers[0]), "{answers:?}");
    for transport in ["tls", "quic", "https"] {
        assert!(
            cdn.metrics("ns1")
                .await
                .sum("waypost_dns_duration_seconds_count", &[("transport", transport)])
                > 0.0
        );
    }
}
