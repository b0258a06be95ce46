//! What a purge names, and what it leaves.

use super::*;

#[tokio::test]
async fn a_url_goes_with_all_its_variants_and_slices_under_any_of_its_names() {
    let site = Site::start().await;
    let cdn = running(&site).await;
    let french = |edge| cdn.fetch(edge, "s", "/vary").header("accept-language", "fr").send();
    for edge in EDGES {
        french(edge).await;
    }
    let paths = ["/vary", "/large", "/a?x=1", "/a", "/a?x=2", "/vary2"];
    outdate(&cdn, &site, paths).await;
    let urls =
        ["http://s.cdn.test/vary", "https://A7.s.cdn.test/large", "http://127.0.0.1/s/a?x=1"];
    purge_everywhere(&cdn, &urls).await;

    for edge in EDGES {
        let tail = cdn.fetch(edge, "s", "/large").header("range", "bytes=3000000-").send().await;
        assert!(tail.body == Site::body("/large", 2).slice(3_000_000..));
        assert_eq!(edition_of(&french(edge).await, "/vary"), 2);
    }
    assert_eq!(editions(&cdn, paths).await, [2, 2, 2, 1, 1, 1]);
}

#[tokio::test]
async fn prefixes_tags_and_services_go_by_command_and_by_api() {
    let by_command: [&[&str]; 4] = [
        &["--prefix", "http://s.cdn.test/img/"],
        &["--service", "s", "--tag", "red"],
        &["--tag", "blue"],
        &["--service", "s", "--all"],
    ];
    let by_api = [
        json!({ "prefixes": ["http://s.cdn.test/img/"] }),
        json!({ "service": "s", "tags": ["red"] }),
        json!({ "tags": ["blue"] }),
        json!({ "service": "s", "all": true }),
    ];
    let paths = ["/img/a/b?c", "/surrogate", "/tagged", "/img"];
    let site = Site::start().await;
    let mut cdn = fleet(&site, "");
    cdn.service("other", &site.url(), "").start_all().await;
    until_following(&cdn, &EDGES, "ns").await;
    let other = || cdn.fetch("e1", "other", "/surrogate").send();
    other().await;

    let mut expected = editions(&cdn, paths).await;
    for (edition, (api, soft)) in
        (2..).zip([(false, false), (false, true), (true, false), (true, true)])
    {
        site.publish(edition);
        for step in 0..4 {
            if api {
                let mut request = by_api[step].clone();
                request["soft"] = soft.into();
                assert_eq!(post(&cdn, "ns", request).await.json()["applied"], json!(EDGES));
            } else {
                let mode: &[&str] = if soft { &["--soft"] } else { &[] };
                purge_everywhere(&cdn, &[by_command[step], mode].concat()).await;
            }
            expected[step] = edition;
            assert_eq!(editions(&cdn, paths).await, expected, "api {api}, soft {soft}");
        }
    }
    assert_eq!(edition_of(&other().await, "/surrogate"), 1);
}

#[tokio::test]
async fn a_soft_purge_revalidates_and_a_hard_one_fetches_anew() {
    let site = Site::start().await;
    let cdn = running(&site).await;
    editions(&cdn, ["/large"]).await;
    let sent = site.sent();
    purge_everywhere(&cdn, &["--soft", "http://s.cdn.test/large"]).await;
    editions(&cdn, ["/large"]).await;
    assert_eq!(site.asked().last().unwrap().headers["if-none-match"], "\"1\"");
    assert_eq!(site.sent(), sent);

    post(&cdn, "ns", json!({ "urls": ["http://s.cdn.test/large"] })).await;
    editions(&cdn, ["/large"]).await;
    assert!(!site.asked().last().unwrap().headers.contains_key("if-none-match"));
    assert!(site.sent() > sent);
}

#[tokio::test]
async fn when_the_origin_fails_only_a_softly_purged_copy_stands_in() {
    let site = Site::start().await;
    let cdn = running(&site).await;
    outdate(&cdn, &site, ["/soft", "/hard"]).await;
    post(&cdn, "ns", json!({ "urls": ["http://s.cdn.test/soft"], "soft": true })).await;
    purge_everywhere(&cdn, &["http://s.cdn.test/hard"]).await;
    site.set(Mood::Failing);
    assert_eq!(editions(&cdn, ["/soft"]).await, [1]);
    for edge in EDGES {
        assert_eq!(cdn.fetch(edge, "s", "/hard").send().await.status, 503);
    }
    site.set(Mood::Prompt);
    assert_eq!(editions(&cdn, ["/soft", "/hard"]).await, [2, 2]);
}

#[tokio::test]
async fn a_request_without_the_token_or_with_a_fault_purges_nothing() {
    let site = Site::start().await;
    let cdn = running(&site).await;
    outdate(&cdn, &site, ["/a"]).await;
    let url = "http://s.cdn.test/a";
    let bare =
        cdn.admin("ns", "/api/purge").method("POST").body(json!({ "urls": [url] }).to_string());
    assert_eq!(bare.clone().send().await.status, 401);
    assert_eq!(bare.header("authorization", "Bearer 0123").send().await.status, 401);
    for request in [
        json!({}),
        json!({ "all": true }),
        json!({ "url": url }),
        json!({ "urls": [url, "http://elsewhere.test/a"] }),
        json!({ "urls": [url], "tags": ["two words"] }),
        json!({ "urls": [url], "tags": ["x".repeat(70_000)] }),
    ] {
        let reply = post(&cdn, "ns", request).await;
        assert!((400..500).contains(&reply.status), "{reply:?}");
    }
    assert_eq!(cdn.metrics("ns").await.sum("waypost_purges_total", &[]), 0.0);
    assert_eq!(editions(&cdn, ["/a"]).await, [1]);
}
