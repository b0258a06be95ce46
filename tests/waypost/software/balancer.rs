//! HAProxy in front of an edge, speaking the PROXY protocol.

use std::net::SocketAddr;
use std::process::Command;

use super::server::Server;
use crate::cache::rig::{Rig, field};
use crate::support::{Cdn, Origin, reply, run};

#[tokio::test]
#[ignore = "needs haproxy and curl"]
async fn an_edge_learns_the_client_and_the_scheme_from_haproxy_in_both_versions() {
    let origin =
        Origin::start(async |request| reply(200, &[], field(&request, "x-forwarded-for"))).await;
    let mut cdn = Rig::describe(&origin.url(), "https_only = true", "").0;
    let (proxy, client, edge) = (cdn.network.host(200), cdn.network.host(201), cdn.ip("e1"));
    let trust = cdn.certify("site", "");
    cdn.tables(&format!("[routing]\ntrusted_proxies = ['{proxy}']")).start_all().await;
    cdn.write("both.pem", trust.pem + &std::fs::read_to_string(cdn.path("site.key")).unwrap());

    let ways = [
        ("", Cdn::HTTPS, "send-proxy"),
        ("", Cdn::HTTPS, "send-proxy-v2"),
        ("ssl crt both.pem", Cdn::HTTP, "send-proxy-v2-ssl"),
    ];
    let mut settings = "global\nmaxconn 100\ndefaults\ntimeout connect 30s\ntimeout client 30s\ntimeout server 30s\n".to_string();
    for ((tls, to, version), port) in ways.iter().zip(14_800..) {
        settings += &format!(
            "listen l{port}\nbind {proxy}:{port} {tls}\nserver edge {edge}:{to} source {proxy} {version}\n"
        );
    }
    let mut haproxy = Command::new("haproxy");
    haproxy.current_dir(cdn.path("")).arg("-db").arg("-f").arg(cdn.write("haproxy.cfg", settings));
    let _haproxy =
        Server::start_at(SocketAddr::from((proxy, 14_802)), &cdn.path("haproxy.log"), &mut haproxy)
            .await;
    for port in 14_800..14_803 {
        let mut curl = Command::new("curl");
        curl.args([
            "-sS",
            "--noproxy",
            "*",
            "--interface",
            &client.to_string(),
            "--resolve",
            &format!("site.cdn.test:{port}:{proxy}"),
        ]);
        curl.arg("--cacert")
            .arg(cdn.path("site.pem"))
            .arg(format!("https://site.cdn.test:{port}/"));
        assert_eq!(run(&mut curl).await.ok(), client.to_string(), "{port}");
    }
}
