//! A service whose origin fetches all go through one region.

use futures_util::future::join_all;

use super::*;

const EDGES: [&str; 4] = ["eu1", "eu2", "us1", "us2"];

#[tokio::test]
async fn only_the_shield_asks_the_origin_until_it_is_down() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &EDGES, PATIENT);
    cdn.replace("name = \"s\"", "name = \"s\"\nshield = 'eu'").start_all().await;
    fetch_many(&cdn, &EDGES[2..], 20).await;
    for path in ["/crowded", "/large"] {
        join_all(EDGES.iter().map(|edge| fetch(&cdn, edge, path))).await;
        assert_eq!(site.count(path), 1, "{path}");
    }
    let to_origin = [("upstream", "origin")];
    assert_eq!(total(&cdn, &EDGES[2..], UPSTREAM, &to_origin).await, 0);
    assert_eq!(site.asked().len(), 22);

    EDGES[..2].iter().for_each(|edge| cdn.kill(edge));
    join_all(EDGES[2..].iter().map(|edge| fetch(&cdn, edge, "/later"))).await;
    assert_eq!(site.count("/later"), 1);
}
