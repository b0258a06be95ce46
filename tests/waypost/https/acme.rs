use std::os::unix::fs::PermissionsExt;

use super::fetch;
use super::pebble::Pebble;
use crate::support::{Cdn, Origin, eventually};

const ZONE_FILE: &str = "$TTL 60\n@ SOA ns1 admin 1 1h 1h 1h 1\n@ NS ns1\nns1 A 127.0.0.1\n\
    _acme-challenge.www CNAME _acme-challenge.web\n";

#[tokio::test]
#[ignore = "needs pebble and curl"]
async fn one_router_orders_another_answers_the_challenge_and_every_node_serves() {
    let origin = Origin::echo().await;
    let mut cdn = Cdn::new();
    cdn.top("zone_file = \"zone\"")
        .router("ns1", "")
        .router("ns2", "")
        .region("eu", "")
        .edge("e1", "eu", "");
    cdn.service(
        "web",
        &origin.url(),
        "hostnames = [\"nocname.example\", \"own.cdn.test\", \"www.cdn.test\"]",
    );
    cdn.write("zone", ZONE_FILE);
    let second_router = cdn.address("ns2", Cdn::DNS);
    let pebble = Pebble::start(&mut cdn, second_router).await;
    cdn.start(&["ns2", "ns1", "e1"]).await;

    let serves = async |cdn: &Cdn, node, host: &str| {
        fetch(cdn.address(node, Cdn::HTTPS), &format!("https://{host}/"), &pebble.root)
            .await
            .is_ok()
    };
    for node in ["ns1", "ns2", "e1"] {
        for host in ["web.cdn.test", "a1.web.cdn.test", "own.cdn.test", "www.cdn.test"] {
            eventually(&format!("{node} serves {host}"), async || serves(&cdn, node, host).await)
                .await;
        }
    }
    let orders = cdn.metrics("ns1").await;
    assert_eq!(orders.sum("waypost_acme_orders_total", &[("result", "issued")]), 3.0);
    assert_eq!(cdn.metrics("ns2").await.sum("waypost_acme_orders_total", &[]), 0.0);
    let advice = "_acme-challenge.nocname.example to be a CNAME of _acme-challenge.web.cdn.test";
    assert!(cdn.log("ns1").contains(advice));
    for file in ["ns1/acme-account.json", "ns1/certificates.json", "e1/certificates.json"] {
        let mode = cdn.path("state").join(file).metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{file}");
    }

    for node in ["ns1", "ns2", "e1"] {
        cdn.kill(node);
    }
    cdn.start(&["e1"]).await;
    assert!(serves(&cdn, "e1", "web.cdn.test").await, "an edge keeps its certificates");
}

#[tokio::test]
#[ignore = "needs pebble and curl"]
async fn a_certificate_near_its_end_is_renewed() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").service("web", "http://127.0.0.1:9", "");
    let router = cdn.address("ns1", Cdn::DNS);
    let pebble = Pebble::start(&mut cdn, router).await;

    let key = rcgen::KeyPair::generate().unwrap();
    let mut old = rcgen::CertificateParams::new(["web.cdn.test".into()]).unwrap();
    old.not_after = (std::time::SystemTime::now() + std::time::Duration::from_secs(86_400)).into();
    let stored = serde_json::json!({ "version": 1, "data": { "web.cdn.test": {
        "obtained": 1,
        "directory": format!("https://{}:14000/dir", cdn.network.host(240)),
        "chain": old.self_signed(&key).unwrap().pem(),
        "key": key.serialize_pem(),
    }}});
    std::fs::create_dir_all(cdn.path("state/ns1")).unwrap();
    cdn.write("state/ns1/certificates.json", stored.to_string());
    cdn.start_all().await;

    let renewed = async || {
        fetch(cdn.address("ns1", Cdn::HTTPS), "https://web.cdn.test/", &pebble.root).await.is_ok()
    };
    eventually("it is renewed", renewed).await;
}
