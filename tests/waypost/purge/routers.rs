//! Several routers, and routers that lose their logs.

use super::*;

fn of(path: &str) -> Value {
    json!({ "urls": [format!("http://s.cdn.test{path}")] })
}

async fn with_two_routers(site: &Site) -> Cdn {
    let mut cdn = fleet(site, "");
    cdn.router("ns2", "").start_all().await;
    until_following(&cdn, &["e1", "e2", "ns2"], "ns").await;
    until_following(&cdn, &["e1", "e2", "ns"], "ns2").await;
    cdn
}

#[tokio::test]
async fn a_purge_outlives_the_router_that_took_it() {
    let site = Site::start().await;
    let mut cdn = with_two_routers(&site).await;
    outdate(&cdn, &site, ["/a", "/b", "/c"]).await;
    cdn.stop("e2").await;
    assert_eq!(post(&cdn, "ns", of("/a")).await.json()["routers_behind"], json!([]));
    cdn.kill("ns");
    assert_eq!(purge(&cdn, &["http://s.cdn.test/b"]).await, ["e2", "ns"]);
    cdn.start(&["e2"]).await;
    until_following(&cdn, &["e2"], "ns2").await;
    assert_eq!(editions(&cdn, ["/a", "/b", "/c"]).await, [2, 2, 1]);

    cdn.start(&["ns"]).await;
    until_applied(&cdn, "ns", 1).await;
}

#[tokio::test]
async fn an_edge_that_reaches_one_router_gets_the_purges_of_both() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, "");
    cdn.router("ns2", "").start(&["ns", "ns2", "e1"]).await;
    let link = start_behind_relay(&mut cdn, "e2", "ns").await;
    outdate(&cdn, &site, ["/a", "/b"]).await;
    link.cut();
    post(&cdn, "ns", of("/a")).await;
    until_applied(&cdn, "e2", 1).await;
    assert_eq!(edition(&cdn, "e2", "/a").await, 2);
    assert_eq!(edition(&cdn, "e2", "/b").await, 1);
}

#[tokio::test]
async fn routers_cut_off_from_each_other_both_purge() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, "");
    cdn.router("ns2", "").start(&["ns", "e1", "e2"]).await;
    let link = start_behind_relay(&mut cdn, "ns2", "ns").await;
    until_following(&cdn, &["e1", "e2", "ns"], "ns2").await;
    outdate(&cdn, &site, ["/a", "/b", "/c"]).await;
    link.cut();
    let (first, second) = tokio::join!(post(&cdn, "ns", of("/a")), post(&cdn, "ns2", of("/b")));
    assert_eq!(first.json()["routers_behind"], json!(["ns2"]));
    assert_eq!([&first.json()["applied"], &second.json()["applied"]], [&json!(EDGES); 2]);
    assert_eq!(editions(&cdn, ["/a", "/b", "/c"]).await, [2, 2, 1]);
    link.mend();
    until_applied(&cdn, "ns2", 2).await;
}

#[tokio::test]
async fn a_router_that_lost_its_log_lets_no_missed_purge_slip() {
    let site = Site::start().await;
    let mut cdn = running(&site).await;
    outdate(&cdn, &site, ["/a"]).await;
    cdn.stop("e2").await;
    purge(&cdn, &["http://s.cdn.test/a"]).await;
    cdn.kill("ns");
    cdn.write("state/ns/purges-v1.redb", "torn");
    cdn.start_all().await;
    until_following(&cdn, &EDGES, "ns").await;
    assert_eq!(edition(&cdn, "e2", "/a").await, 2);
    assert!(cdn.log("ns").contains("purge log is damaged"));

    site.publish(3);
    purge_everywhere(&cdn, &["http://s.cdn.test/a"]).await;
    assert_eq!(editions(&cdn, ["/a"]).await, [3]);
}

#[tokio::test]
async fn a_router_restored_from_a_backup_still_purges() {
    let site = Site::start().await;
    let mut cdn = running(&site).await;
    let log = "state/ns/purges-v1.redb";
    let backup = std::fs::read(cdn.path(log)).unwrap();
    purge_everywhere(&cdn, &["http://s.cdn.test/b"]).await;
    outdate(&cdn, &site, ["/a"]).await;
    for node in ["e1", "e2", "ns"] {
        cdn.stop(node).await;
    }
    cdn.write(log, backup);
    cdn.start(&["ns"]).await;
    // This purge takes a position in the log that the edges have already seen.
    assert_eq!(purge(&cdn, &["http://s.cdn.test/a"]).await, EDGES);
    cdn.start_all().await;
    assert_eq!(editions(&cdn, ["/a"]).await, [2]);
}
