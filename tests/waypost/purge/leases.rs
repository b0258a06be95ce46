//! How long a cut-off edge trusts its copies.

use std::time::{Duration, Instant};

use super::*;

const LEASE: Duration = Duration::from_secs(2);

#[tokio::test]
async fn a_cut_off_edge_stops_trusting_its_copies_within_the_lease() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &format!("lease = '{LEASE:?}'"));
    cdn.service("unleased", &site.url(), "").start(&["ns", "e1"]).await;
    let link = start_behind_relay(&mut cdn, "e2", "ns").await;
    let unleased = || cdn.fetch("e2", "unleased", "/a").send();
    unleased().await;
    outdate(&cdn, &site, ["/a", "/b", "/c"]).await;

    link.cut();
    let cut = Instant::now();
    let notices = async || {
        let overdue = cut.elapsed() > LEASE;
        let edition = edition(&cdn, "e2", "/a").await;
        assert!(edition == 2 || !overdue, "the copy outlived its lease");
        edition == 2
    };
    let (behind, ()) =
        tokio::join!(purge(&cdn, &["http://s.cdn.test/a"]), eventually("the lease ends", notices));
    assert_eq!(behind, ["e2"]);
    assert_eq!(edition_of(&unleased().await, "/a"), 1);
    site.set(Mood::Failing);
    assert_eq!(cdn.fetch("e2", "s", "/b").send().await.status, 503);

    link.mend();
    let trusts_again = async || cdn.fetch("e2", "s", "/c").send().await.status == 200;
    eventually("the lease is renewed", trusts_again).await;
    assert_eq!(edition(&cdn, "e2", "/c").await, 1);
}

#[tokio::test]
async fn without_a_router_a_leased_copy_costs_a_304_and_is_then_good_for_another_lease() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &format!("lease = '{LEASE:?}'"));
    cdn.start(&["ns", "e1"]).await;
    edition(&cdn, "e1", "/a").await;
    let sent = site.sent();
    cdn.kill("ns");
    let killed = Instant::now();
    let revalidated_twice = async || edition(&cdn, "e1", "/a").await == 1 && site.count("/a") >= 3;
    eventually("two leases end", revalidated_twice).await;
    assert!(killed.elapsed() >= LEASE);
    assert_eq!(site.sent(), sent);
}
