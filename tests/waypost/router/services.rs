//! Where one service's clients, and one family's, may be sent.

use std::collections::BTreeSet;

use crate::support::dns::Question;
use crate::support::{Cdn, Origin, eventually, reply};

/// The edges that 40 URLs are redirected to.
async fn redirected(cdn: &Cdn, service: &str, client: &str) -> Vec<String> {
    let mut edges = BTreeSet::new();
    for number in 0..40 {
        let reply = cdn
            .fetch("ns1", service, &format!("/{number}"))
            .header("x-forwarded-for", client)
            .send()
            .await;
        edges.insert(
            reply.header("location").split(['/', '.']).nth(2).unwrap_or_default().to_owned(),
        );
    }
    edges.into_iter().collect()
}

#[tokio::test]
async fn a_service_stays_in_its_regions_and_the_redirect_obeys_its_denials() {
    let (origin, mut cdn) = (Origin::echo().await, Cdn::new());
    cdn.tables("[routing]\ntrusted_proxies = ['127.0.0.1']")
        .region("eu", "")
        .region("us", "networks = ['11.0.0.0/8']")
        .router("ns1", "");
    cdn.edge("eu1", "eu", "").edge("us1", "us", "").service("all", &origin.url(), "");
    cdn.service(
        "home",
        &origin.url(),
        "regions = ['eu']\n[[service.rule]]\npaths = ['/admin']\ndeny = true",
    )
    .start_all()
    .await;
    eventually("all goes to us1", async || redirected(&cdn, "all", "11.0.0.1").await == ["us1"])
        .await;
    // 6to4 and Teredo, for 11.0.0.1.
    for client in ["2002:b00:1::1", "2001:0:1:1::f4ff:fffe"] {
        assert_eq!(redirected(&cdn, "all", client).await, ["us1"]);
    }
    assert_eq!(cdn.fetch("us1", "home", "/").send().await.status, 421);
    assert_eq!(cdn.fetch("ns1", "home", "/admin").send().await.status, 403);
    cdn.kill("eu1");
    eventually("eu1 is down", async || redirected(&cdn, "all", "12.0.0.1").await == ["us1"]).await;
    assert_eq!(redirected(&cdn, "home", "11.0.0.1").await, ["eu1"]);
    let question = Question::a("home").subnet("11.0.0.0/24");
    assert_eq!(
        cdn.ask("ns1", &question).await.addresses(),
        [std::net::IpAddr::from(cdn.ip("eu1"))]
    );
    cdn.command(&["drain", "eu1"]).await.ok();
    assert_eq!(cdn.ask("ns1", &question).await.code(), crate::support::dns::ResponseCode::ServFail);
}

#[tokio::test]
async fn a_client_is_redirected_within_its_address_family() {
    let mut cdn = Cdn::new();
    cdn.tables("[routing]\ntrusted_proxies = ['127.0.0.1']")
        .region("eu", "")
        .router("ns1", "")
        .service("s", "http://127.0.0.1:9", "");
    cdn.edge("four", "eu", "probe = 'none'")
        .edge("six", "eu", "probe = 'none'\naddresses = ['::1']")
        .start(&["ns1"])
        .await;
    assert_eq!(
        [redirected(&cdn, "s", "192.0.2.7").await, redirected(&cdn, "s", "2001:db8::7").await],
        [["four"], ["six"]]
    );
}

#[tokio::test]
async fn a_dead_second_address_leaves_the_answers_until_it_is_back() {
    let mut cdn = Cdn::new();
    let [first, second] = [50, 51].map(|host| cdn.network.host(host));
    let cache = |ip: std::net::Ipv4Addr| {
        Origin::start_at((ip, Cdn::HTTP).into(), async |request| {
            reply(if request.headers()["host"] == "by.name" { 200 } else { 404 }, &[], "")
        })
    };
    let _first = cache(first).await;
    cdn.region("eu", "").router("ns1", "").service("s", "http://127.0.0.1:9", "");
    cdn.edge(
        "half",
        "eu",
        &format!("probe = '/up'\nprobe_host = 'by.name'\naddresses = ['{first}', '{second}']"),
    )
    .start(&["ns1"])
    .await;
    eventually("only the first is given", async || {
        cdn.ask("ns1", &Question::a("s")).await.addresses() == [std::net::IpAddr::from(first)]
    })
    .await;
    let status = cdn.command(&["status"]).await;
    assert!(
        status.code == Some(3)
            && status.stdout.contains(&format!("half does not answer at {second}")),
        "{status:?}"
    );
    let _second = cache(second).await;
    eventually("both are given", async || {
        cdn.ask("ns1", &Question::a("s")).await.addresses().len() == 2
    })
    .await;
}
