//! The status page, in a real browser.

mod service;

use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use crate::support::{Browser, Cdn, Fetch, Origin, Signal, eventually, reply};

const NO_ORIGIN: &str = "http://127.0.0.1:9";
const SCROLLS_SIDEWAYS: &str =
    "document.documentElement.scrollWidth > document.documentElement.clientWidth";

fn page_of(cdn: &Cdn) -> String {
    format!("http://{}/", cdn.address("ns1", Cdn::ADMIN))
}

async fn two_regions(origin: &Origin) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").service("web", &origin.url(), "");
    cdn.region("eu", "networks = ['10.1.0.0/16']").edge("eu1", "eu", "capacity = 1000");
    cdn.region("us", "networks = ['10.2.0.0/16']").edge("us1", "us", "");
    cdn.start_all().await;
    cdn
}

/// Follows the redirect for `path` over and over, until dropped.
fn crowd(cdn: &Cdn, path: &str) -> AbortOnDropHandle<()> {
    let hops = ["ns1", "eu1"].map(|node| cdn.fetch(node, "web", path));
    let hops = hops.into_iter().zip(["go", "eu1"]);
    let hops: Vec<_> =
        hops.map(|(hop, label)| hop.header("host", &format!("{label}.web.cdn.test"))).collect();
    AbortOnDropHandle::new(tokio::spawn(async move {
        let mut ticks = tokio::time::interval(Duration::from_millis(10));
        for hop in hops.iter().cycle() {
            ticks.tick().await;
            hop.clone().send().await;
        }
    }))
}

#[tokio::test]
async fn the_page_has_a_strict_policy_and_the_history_can_be_read_from_its_end() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").start_all().await;
    let page = cdn.admin("ns1", "/").send().await;
    let policy = page.header("content-security-policy");
    assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"), "{policy}");
    assert_eq!(page.header("content-type"), "text/html; charset=utf-8");

    let samples = async |query: &str| {
        let history = cdn.admin("ns1", &format!("/api/traffic{query}")).send().await.json();
        let times = history.as_array().unwrap().iter();
        times.map(|sample| sample["unix_millis"].as_u64().unwrap()).collect::<Vec<_>>()
    };
    eventually("there is a history", async || samples("").await.len() > 1).await;
    let (all, newest) = (samples("?last=9999").await, samples("?last=1").await);
    assert!(newest.len() == 1 && newest.last() >= all.last(), "{newest:?} of {all:?}");
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn a_hostile_hot_key_stays_text_and_leads_to_its_explanation() {
    // A request line cannot hold `<` or `>`, so those come by link in the next test.
    let hostile =
        "/x\"onclick='alert(1)'&lt;b&gt;%3Cscript%3E\u{202e}gnp.exe?q=javascript:alert(2)";
    let origin = Origin::echo().await;
    let cdn = two_regions(&origin).await;
    let _crowd = crowd(&cdn, &format!("{hostile}{}", "w".repeat(100)));
    let mut browser = Browser::open(&page_of(&cdn)).await;

    browser.wait_for(".key", &format!("web{}", hostile.replace('\u{202e}', "%E2%80%AE"))).await;
    browser.wait_for(".spread", "eu1 100%").await;
    browser.wait_for(".card .facts", "% hits").await;
    browser.wait_for("#chart .label", "eu ").await;
    browser.click(".key").await;
    browser.wait_for("#answer", "onclick='alert(1)'&lt;b&gt;").await;
    assert_eq!(browser.text("[onclick], .key span *, code *").await, "");

    browser.resize(360, 740).await;
    assert_eq!(browser.eval(SCROLLS_SIDEWAYS).await, false);
    assert!(browser.faults.is_empty(), "{:?}", browser.faults);

    let inject = "try { document.body.innerHTML = '<b>'; 'done' } catch (error) { error.name }";
    assert_eq!(browser.eval(inject).await, "TypeError", "the policy forbids markup from strings");
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn behind_a_proxy_the_box_explains_a_link_and_follows_a_failover() {
    let origin = Origin::echo().await;
    let mut cdn = two_regions(&origin).await;
    let admin = cdn.address("ns1", Cdn::ADMIN);
    let proxy = Origin::start(move |request| async move {
        let target = request.uri().to_string();
        let Some(path) = target.strip_prefix("/ops/cdn") else { return reply(404, &[], "") };
        let answer = Fetch::new(admin, path).send().await;
        let mut response = reply(answer.status, &[], answer.body);
        *response.headers_mut() = answer.headers;
        response
    })
    .await;
    let page = format!("http://kiosk:password@{}/ops/cdn/", proxy.address);

    let mut browser = Browser::open(&format!("{page}?url=go.web.cdn.test/a&client=10.2.0.7")).await;
    browser.wait_for("#answer", "us (network 10.2.0.0/16)").await;
    browser.wait_for("#answer", &format!("http://us1.web.cdn.test:{}/a", Cdn::HTTP)).await;

    browser.type_in("client", " 10.1.0.7 ").await;
    browser.click("form button").await;
    browser.wait_for("#answer", "eu (network 10.1.0.0/16)").await;
    let link = browser.eval("location.search").await;
    assert_eq!(link, "?url=go.web.cdn.test%2Fa&client=10.1.0.7");

    cdn.kill("eu1");
    browser.wait_for("#answer tbody tr:first-child", "skipped: down").await;
    browser.wait_for("#answer tbody tr:last-child", "taken").await;
    browser.wait_for("#verdict", "1 edge down").await;
    browser.wait_for(".card.down", "Connection refused").await;

    browser.type_in("client", "10.1.0").await;
    browser.click("form button").await;
    browser.wait_for(".refusal", "invalid IP address").await;
    browser.go(&format!("{page}?url=%3Cimg+src=x+onerror=alert(1)%3E")).await;
    browser.wait_for(".refusal", "\"<img src=x onerror=alert(1)>\" is not a URL").await;
    assert_eq!(browser.eval("document.querySelectorAll('main img').length").await, 0);

    assert!(browser.faults.is_empty(), "{:?}", browser.faults);
    assert!(proxy.asked().iter().all(|head| head.uri.path().starts_with("/ops/cdn/")));
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn the_page_goes_from_no_edge_to_two_hundred_and_tells_when_the_router_hangs() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").start_all().await;
    let mut browser = Browser::open(&page_of(&cdn)).await;
    browser.wait_for("#verdict", "No edges").await;

    cdn.service("web", NO_ORIGIN, "");
    for region in 0..10 {
        cdn.region(&format!("r{region}"), "");
        for edge in 0..20 {
            cdn.edge(&format!("e{region}-{edge}"), &format!("r{region}"), "probe = 'none'");
        }
    }
    assert!(cdn.reload("ns1").await);
    browser.wait_for("#figures", "200 of 200").await;
    let on_screen = "[...document.querySelectorAll('.tile')].map(tile => \
        tile.getBoundingClientRect()).filter(box => box.bottom < innerHeight).length";
    assert_eq!(browser.eval(on_screen).await, 200, "a wall cannot scroll");
    cdn.command(&["drain", "e3-7"]).await.ok();
    browser.wait_for("#verdict", "1 edge drained").await;
    browser.click("[data-edge=e3-7]").await;
    browser.wait_for(".card.drained", &cdn.ip("e3-7").to_string()).await;
    browser.resize(360, 740).await;
    assert_eq!(browser.eval(SCROLLS_SIDEWAYS).await, false);

    cdn.process("ns1").signal(Signal::SIGSTOP);
    browser.wait_for("#silence", "Router ns1 is not answering").await;
    assert_eq!(browser.text("#verdict").await, "? No answer");
    cdn.process("ns1").signal(Signal::SIGCONT);
    browser.wait_for("#verdict", "1 edge drained").await;
    assert_eq!(browser.text("#silence").await, "");
    assert!(browser.faults.is_empty(), "{:?}", browser.faults);
}
