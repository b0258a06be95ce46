//! What passes from one edge to another.

use super::*;

/// A holder and an asker in different regions. The holder has `paths`.
async fn pair(site: &Site, paths: &[&str]) -> Cdn {
    let mut cdn = fleet(site, &["eu1", "us1"], PATIENT);
    start(&mut cdn, &["eu1", "us1"]).await;
    for path in paths {
        fetch(&cdn, "eu1", path).await;
    }
    until_announced(&cdn, "eu1", paths.len()).await;
    cdn
}

#[tokio::test]
async fn a_copy_keeps_its_age_and_validators_and_shows_no_internal_field() {
    let site = Site::start().await;
    let cdn = pair(&site, &["/aged"]).await;
    let reply = fetch(&cdn, "us1", "/aged").await;
    assert_eq!((source(&reply), reply.header("etag")), ("peer".into(), "\"1\"".into()));
    assert!((1000..1200).contains(&reply.header("age").parse().unwrap()), "{reply:?}");
    assert!(reply.headers.keys().all(|name| !name.as_str().starts_with("waypost-")), "{reply:?}");
    let again = cdn.fetch("us1", "s", "/aged").header("if-none-match", "\"1\"").send().await;
    assert_eq!((again.status, site.asked().len()), (304, 1));
}

#[tokio::test]
async fn memory_disk_peer_and_origin_are_told_apart() {
    let site = Site::start().await;
    let mut cdn = pair(&site, &["/held"]).await;
    fetch(&cdn, "us1", "/old").await;
    cdn.stop("us1").await;
    cdn.start_all().await;
    until_joined(&cdn, &["eu1", "us1"]).await;
    let steps = [("/old", "disk"), ("/old", "memory"), ("/held", "peer"), ("/new", "origin")];
    for (path, result) in steps {
        assert_eq!(source(&fetch(&cdn, "us1", path).await), result);
        let labels = [("result", result)];
        let counted =
            async || metric(&cdn, "us1", "waypost_cache_requests_total", &labels).await == 1;
        eventually(&format!("one request counts as {result}"), counted).await;
    }
}

#[tokio::test]
async fn a_seek_takes_only_its_slice_from_the_holder() {
    let site = Site::start().await;
    let cdn = pair(&site, &["/large"]).await;
    let range = cdn.fetch("us1", "s", "/large").header("range", "bytes=2100000-2100099");
    let reply = range.send().await;
    assert_eq!((reply.status, source(&reply)), (206, "peer".into()));
    assert_eq!(reply.body, Site::body("/large", 1).slice(2_100_000..2_100_100));
    assert!(metric(&cdn, "us1", "waypost_upstream_bytes_total", &[]).await <= 1 << 20);
    fetch(&cdn, "us1", "/large").await;
    assert_eq!(site.sent(), Site::LARGE);
}

#[tokio::test]
async fn a_holder_of_some_slices_gives_those_and_the_origin_the_rest() {
    let site = Site::start().await;
    let cdn = pair(&site, &[]).await;
    cdn.fetch("eu1", "s", "/large").header("range", "bytes=0-1048575").send().await;
    until_announced(&cdn, "eu1", 1).await;
    fetch(&cdn, "us1", "/large").await;
    let to_origin = [("upstream", "origin")];
    assert_eq!(metric(&cdn, "eu1", UPSTREAM, &to_origin).await, 1);
    assert_eq!(site.sent(), Site::LARGE);
}

#[tokio::test]
async fn a_holder_gives_only_the_variant_that_was_asked_for() {
    let site = Site::start().await;
    let cdn = pair(&site, &["/vary"]).await;
    let french = cdn.fetch("us1", "s", "/vary").header("accept-language", "fr").send().await;
    assert_eq!(source(&french), "origin");
    assert_eq!(source(&fetch(&cdn, "us1", "/vary").await), "peer");
}
