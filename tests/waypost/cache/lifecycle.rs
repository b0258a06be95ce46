//! An edge that reloads, restarts and leaves.

use http_body_util::BodyExt;

use super::rig::{FOR_AN_HOUR, Gate, MIB, Rig, field, source};
use crate::support::{Origin, Signal, eventually, noise, reply};

#[tokio::test]
async fn a_reload_brings_new_services_and_keeps_the_cache() {
    let origin = Origin::echo().await;
    let mut rig = Rig::start(&origin.url(), "").await;
    rig.get("/a").send().await;
    rig.0.service("new", &origin.url(), "");
    assert!(rig.0.reload("e1").await);
    assert_eq!(rig.0.fetch("e1", "new", "/b").send().await.text(), "/b");

    rig.0.service("broken", &origin.url(), "origin_ca = \"missing.pem\"");
    assert!(!rig.0.reload("e1").await);
    assert_eq!(rig.0.fetch("e1", "broken", "/b").send().await.status, 404);
    assert_eq!(source(&rig.get("/a").send().await), "memory");
}

#[tokio::test]
async fn a_leaving_edge_serves_on_and_finishes_its_transfers() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::start(move |request| {
        let slow = request.uri() == "/slow";
        let body = if slow { held.body("a".into(), Some("b".into())) } else { "quick".into() };
        std::future::ready(reply(200, &[FOR_AN_HOUR], body))
    })
    .await;
    let mut rig = Rig::describe(&origin.url(), "", "");
    rig.0.tables("[routing]\nttl = 3").start_all().await;
    let slow = rig.get("/slow").open().await.unwrap();
    rig.0.process("e1").signal(Signal::SIGTERM);
    let ready = rig.0.admin("e1", "/readyz");
    eventually("it is leaving", async || ready.clone().send().await.status == 503).await;
    assert_eq!(rig.get("/a").send().await.text(), "quick");
    eventually("it takes no more clients", async || rig.get("/a").try_send().await.is_err()).await;
    gate.open();
    assert_eq!(slow.collect().await.unwrap().to_bytes(), "ab");
    assert!(rig.0.process("e1").exit().await.success());
}

#[tokio::test]
async fn variants_and_slices_come_back_from_the_disk_after_a_restart() {
    let body = |size: &str| noise(1, size.parse().unwrap());
    let origin = Origin::start(move |request| async move {
        reply(200, &[FOR_AN_HOUR, ("vary", "size")], body(&field(&request, "size")))
    })
    .await;
    let mut rig = Rig::describe(&origin.url(), "", r#"cache = { disk = "256MiB" }"#);
    rig.0.tables("[routing]\nttl = 1").router("ns1", "").start_all().await;
    for expected in ["origin", "disk"] {
        for size in [0, 10, MIB, MIB + 1].map(|size| size.to_string()) {
            let reply = rig.get("/a").header("size", &size).send().await;
            assert!(reply.body == body(&size));
            assert_eq!(source(&reply), expected, "{size}");
        }
        if expected == "origin" {
            rig.0.stop("e1").await;
            rig.0.start(&["e1"]).await;
        }
    }
}

#[tokio::test]
async fn a_signed_service_serves_even_its_hits_only_with_a_signature() {
    let origin = Origin::echo().await;
    let mut rig = Rig::describe(&origin.url(), "signing_keys = [\"site.key\"]", "");
    rig.0.write("site.key", "k".repeat(40));
    rig.0.start_all().await;
    let url = rig.0.command(&["sign", "http://site.cdn.test/a"]).await.ok();
    let signed = url.trim().strip_prefix("http://site.cdn.test").unwrap();
    assert_eq!(rig.get(signed).send().await.text(), "/a");
    assert_eq!(source(&rig.get(signed).send().await), "memory");
    for path in ["/a", &signed.replace("/a?", "/b?")] {
        assert_eq!(rig.get(path).send().await.status, 403);
    }
}
