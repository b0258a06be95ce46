//! `waypost prefetch`.

use super::*;
use crate::support::Mood;

const EDGES: [&str; 4] = ["eu1", "eu2", "us1", "us2"];

async fn running(site: &Site) -> Cdn {
    // With no directory, only the router's word leads one region to the other.
    let mut cdn = fleet(site, &EDGES, &format!("{PATIENT}\nkademlia = false\ndigests = false"));
    cdn.router("ns", "").start_all().await;
    cdn
}

/// How many of `edges` have `path` in their own store.
async fn holders(cdn: &Cdn, edges: &[&str], path: &str) -> usize {
    let ask = |edge: &&str| cdn.fetch(edge, "s", path).header("cache-control", "only-if-cached");
    let replies = stream::iter(edges).then(|edge| ask(edge).send());
    let is_hit = |reply: &Reply| reply.header("cache-status").contains("; hit");
    replies.collect::<Vec<_>>().await.iter().filter(|reply| is_hit(reply)).count()
}

#[tokio::test]
async fn it_warms_the_home_in_each_chosen_region_for_one_origin_fetch() {
    let site = Site::start().await;
    let cdn = running(&site).await;
    cdn.command(&["prefetch", "--region", "us", "http://s.cdn.test/a"]).await.ok();
    assert_eq!(total(&cdn, &EDGES[..2], UPSTREAM, &[]).await, 0);
    assert_eq!(holders(&cdn, &EDGES[2..], "/a").await, 1);

    let list = cdn.write("urls.txt", "http://s.cdn.test/b\r\n\r\nhttps://a7.s.cdn.test/large\r\n");
    cdn.command(&["prefetch", "--file", list.to_str().unwrap()]).await.ok();
    assert_eq!((site.count("/b"), site.count("/large")), (1, 1));
    site.set(Mood::Failing);
    for region in EDGES.chunks(2) {
        assert_eq!(holders(&cdn, region, "/b").await, 1);
        fetch(&cdn, region[0], "/large").await;
    }
}

#[tokio::test]
async fn it_names_what_it_could_not_warm() {
    let site = Site::start().await;
    let cdn = running(&site).await;
    let private = cdn.command(&["prefetch", "http://s.cdn.test/private"]).await;
    site.set(Mood::Failing);
    let failed = cdn.command(&["prefetch", "http://s.cdn.test/a"]).await;
    for (output, words) in [(private, "/private in eu"), (failed, "503")] {
        assert!(output.code == Some(3) && output.stdout.contains(words), "{output:?}");
    }
}
