use super::{ALWAYS_UP, NO_ORIGIN, edges_offered};
use crate::support::{Cdn, eventually};

async fn two_routers() -> Cdn {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").router("ns2", "").region("eu", "").service("web", NO_ORIGIN, "");
    cdn.edge("e1", "eu", ALWAYS_UP).edge("e2", "eu", ALWAYS_UP);
    cdn.start(&["ns1", "ns2"]).await;
    cdn
}

#[tokio::test]
async fn a_drain_reaches_every_router_and_survives_their_restart() {
    let mut cdn = two_routers().await;
    cdn.command(&["drain", "E1"]).await.ok();
    assert_eq!(edges_offered(&cdn, "ns1").await, ["e2"]);
    assert_eq!(edges_offered(&cdn, "ns2").await, ["e2"]);

    cdn.kill("ns1");
    cdn.kill("ns2");
    cdn.start(&["ns2"]).await;
    assert_eq!(edges_offered(&cdn, "ns2").await, ["e2"]);
}

#[tokio::test]
async fn draining_the_last_edge_warns() {
    let cdn = two_routers().await;
    assert_eq!(cdn.command(&["drain", "e1"]).await.stderr, "");
    let last = cdn.command(&["drain", "e2"]).await;
    assert!(last.stderr.contains("every edge is drained"), "{last:?}");
    assert_eq!(last.code, Some(0));
    assert_eq!(cdn.command(&["undrain", "e1"]).await.stderr, "");
}

#[tokio::test]
async fn a_router_that_missed_an_undrain_is_named_and_catches_up() {
    let mut cdn = two_routers().await;
    cdn.command(&["drain", "e1"]).await.ok();
    cdn.kill("ns1");
    let undrain = cdn.command(&["undrain", "e1"]).await;
    assert_eq!(undrain.code, Some(3));
    assert!(undrain.stdout.contains("Not reached: ns1"), "{undrain:?}");

    cdn.start(&["ns1"]).await;
    eventually("e1 is back", async || edges_offered(&cdn, "ns1").await == ["e1", "e2"]).await;
}

#[tokio::test]
async fn a_change_through_the_api_needs_the_token() {
    let cdn = two_routers().await;
    for path in ["/api/drain", "/api/undrain", "/api/purge", "/api/prefetch", "/api/sign"] {
        let request = cdn.admin("ns1", path).method("POST").body(r#"{"name": "e1"}"#);
        assert_eq!(request.clone().send().await.status, 401, "{path}");
        assert_eq!(request.header("authorization", "Bearer 00").send().await.status, 401, "{path}");
    }
    assert_eq!(edges_offered(&cdn, "ns1").await, ["e1", "e2"]);

    let token = format!("Bearer {}", cdn.command(&["token"]).await.ok().trim());
    let drain = cdn.admin("ns1", "/api/drain").method("POST").header("authorization", &token);
    assert_eq!(drain.clone().body("{").send().await.status, 400);
    assert_eq!(drain.clone().body(r#"{"name": "e9"}"#).send().await.status, 404);
    assert_eq!(drain.body(r#"{"name": "e1"}"#).send().await.json()["drained"], true);
    assert_eq!(edges_offered(&cdn, "ns2").await, ["e2"]);
}
