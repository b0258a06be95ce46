//! A service's own page.

use serde_json::json;

use super::{SCROLLS_SIDEWAYS, crowd, page_of, two_regions};
use crate::cache::rig::{FOR_AN_HOUR, source};
use crate::support::{Browser, Origin, reply};

async fn origin() -> Origin {
    Origin::start(async |request| {
        reply(if request.uri() == "/gone" { 404 } else { 200 }, &[FOR_AN_HOUR], "body")
    })
    .await
}

#[tokio::test]
async fn the_api_and_the_metrics_agree_on_a_service_and_name_an_edge_that_is_silent() {
    let origin = origin().await;
    let mut cdn = two_regions(&origin).await;
    cdn.kill("us1");
    for path in ["/a", "/a", "/a", "/gone"] {
        cdn.fetch("eu1", "web", path).send().await;
    }
    let service = cdn.admin("ns1", "/api/service?name=WEB").send().await.json();
    let figures = &service["edges"][0]["figures"];
    assert_eq!(
        ["requests", "hits", "bytes", "origin_responses"].map(|name| &figures[name]),
        [4, 2, 16, 2]
    );
    assert_eq!(
        (&figures["statuses"], &figures["origins"]),
        (&json!({"200": 3, "404": 1}), &json!({origin.url(): true}))
    );
    assert_eq!([0, 1].map(|rank| &service["top_urls"][rank]["path"]), ["/a", "/gone"]);
    assert!(service["edges"][1]["error"].as_str().unwrap().contains("refused"), "{service}");

    let metrics = cdn.metrics("eu1").await;
    assert_eq!(
        metrics.sum("waypost_cache_responses_total", &[("service", "web"), ("code", "404")]),
        1.0
    );
    assert_eq!(metrics.sum("waypost_origin_response_seconds_count", &[("service", "web")]), 2.0);
    assert_eq!(cdn.admin("ns1", "/api/service?name=none").send().await.status, 404);
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn the_page_shows_a_service_and_purges_and_drains_only_with_the_token() {
    let origin = origin().await;
    let cdn = two_regions(&origin).await;
    let (token, hostile) = (cdn.command(&["token"]).await.ok(), "/a\"onclick='alert(1)'");
    let crowd = crowd(&cdn, hostile);
    let mut browser = Browser::open(&page_of(&cdn)).await;
    browser.wait_for("#services", "web").await;
    browser.follow("#services a").await;
    browser.wait_for("#urls", hostile).await;
    browser.wait_for("#figures", "Hit ratio100%").await;
    browser.wait_for("#statuses", "200").await;
    browser.wait_for("#origins", &format!("{}✓ up", origin.url())).await;
    drop(crowd);

    let from = async || source(&cdn.fetch("eu1", "web", hostile).send().await);
    browser.click("#urls button").await;
    browser.type_in("token", "guess").await;
    browser.click("#go").await;
    browser.wait_for("#refused", "not the token").await;
    assert_eq!(from().await, "memory");
    browser.type_in("token", token.trim()).await;
    browser.click("#go").await;
    browser.wait_for("#done", &format!("Purge {hostile}: done")).await;
    assert_eq!(from().await, "origin");

    browser.click("[data-edge=us1]").await;
    assert_eq!(browser.eval("document.querySelector('[name=token]').value").await, "");
    browser.type_in("token", token.trim()).await;
    browser.click("#go").await;
    browser.wait_for("#edges tr:last-child", "drained").await;

    let url = origin.url();
    drop(origin);
    cdn.fetch("eu1", "web", "/new").send().await;
    browser.wait_for("#origins", &format!("{url}✕ failing at eu1")).await;
    browser.resize(360, 740).await;
    assert_eq!(browser.eval(SCROLLS_SIDEWAYS).await, false);
    assert!(browser.faults.is_empty(), "{:?}", browser.faults);
}
