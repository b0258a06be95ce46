//! Siblings that misbehave, and datagrams from anyone.

use std::net::SocketAddr;

use tokio::net::UdpSocket;

use super::*;
use crate::support::{Site, ZONE, eventually};

async fn socket(cdn: &Cdn, host: u8) -> UdpSocket {
    UdpSocket::bind((cdn.network.host(host), 0)).await.unwrap()
}

fn add_sibling(cdn: &mut Cdn, at: SocketAddr, keys: &str) {
    cdn.tables(&format!(
        "[[sibling]]\nname = 'other'\nregion = 'eu'\naddress = '{}'\nport = {}\n{keys}",
        at.ip(),
        at.port()
    ));
}

/// As MediaWiki sends it.
fn clear(url: &str) -> Vec<u8> {
    let length = |more: usize| ((url.len() + more) as u16).to_be_bytes();
    [
        &length(36)[..],
        &[0, 0],
        &length(30),
        b"\x04\0\0\0\0\x07\0\0\0\x04HEAD",
        &length(0),
        url.as_bytes(),
        b"\0\x08HTTP/1.0\0\0\0\x02",
    ]
    .concat()
}

/// Answers every ICP query with a hit.
async fn claim_all(socket: &UdpSocket) {
    let mut query = [0; 1000];
    loop {
        let (length, from) = socket.recv_from(&mut query).await.unwrap();
        let hit = [&[2, 2], &(length as u16 - 4).to_be_bytes(), &query[4..20], &query[24..length]]
            .concat();
        socket.send_to(&hit, from).await.unwrap();
    }
}

#[tokio::test]
async fn a_listed_host_purges_the_fleet_and_the_rest_is_dropped_and_counted() {
    let site = Site::start().await;
    let mut cdn = Cdn::new();
    let (wiki, stranger) = (socket(&cdn, 100).await, socket(&cdn, 101).await);
    add_sibling(&mut cdn, wiki.local_addr().unwrap(), "ask = 'none'");
    cdn.region("eu", "").router("ns1", "").edge("e1", "eu", "").edge("e2", "eu", "");
    cdn.service("s", &site.url(), "hostnames = ['wiki.test']").start_all().await;
    let edition = async |edge, path| cdn.fetch(edge, "s", path).send().await.text().pop().unwrap();
    for (edge, path) in [("e1", "/A"), ("e2", "/A"), ("e2", "/A"), ("e2", "/B"), ("e2", "/B")] {
        assert_eq!(edition(edge, path).await, '1');
    }
    site.publish(2);

    let port = cdn.address("e1", Cdn::HTCP);
    let mut wants_reply = clear(&format!("http://s.{ZONE}/B"));
    wants_reply[7] = 0x40;
    stranger.send_to(&wants_reply, port).await.unwrap();
    wiki.send_to(&wants_reply[..20], port).await.unwrap();
    wiki.send_to(&clear("https://wiki.test/A"), port).await.unwrap();
    eventually("the other edge has dropped it", async || edition("e2", "/A").await == '2').await;
    assert_eq!(edition("e2", "/B").await, '1');
    assert!(stranger.try_recv(&mut [0; 100]).is_err());
    let metrics = cdn.metrics("e1").await;
    assert_eq!(
        ["stranger", "malformed", "clear"]
            .map(|result| metrics.sum("waypost_sibling_datagrams_total", &[("result", result)])),
        [1.0; 3]
    );
}

#[tokio::test]
async fn a_silent_sibling_is_left_out_and_a_false_hit_falls_through() {
    let origin = Origin::echo().await;
    let mut cdn = fleet(&origin, &["e1"]);
    let sibling = socket(&cdn, 100).await;
    let http = Origin::start_at((cdn.network.host(100), 0).into(), async |_| {
        crate::support::reply(504, &[], "")
    })
    .await;
    add_sibling(
        &mut cdn,
        sibling.local_addr().unwrap(),
        &format!("http_port = {}", http.address.port()),
    );
    cdn.replace("lookup_timeout = '5s'", "lookup_timeout = '300ms'").start_all().await;
    let miss = async || {
        let path = format!("/{}", fastrand::u64(..));
        assert_eq!(through(&cdn, "e1", &(origin.url() + &path)).send().await.text(), path);
    };
    for _ in 0..3 {
        miss().await;
    }
    assert_eq!(cdn.metrics("e1").await.sum("waypost_sibling_up", &[]), 0.0);
    let is_asked_again = eventually("it is asked again", async || {
        miss().await;
        !http.asked().is_empty()
    });
    tokio::select! { () = claim_all(&sibling) => {}, () = is_asked_again => {} }
    assert_eq!(http.asked()[0].headers["cache-control"], "only-if-cached");
}

#[tokio::test]
async fn the_origin_finishes_what_a_sibling_breaks_off() {
    let (site, mut cdn) = (Site::start().await, Cdn::new());
    let half = async |_| {
        let body = Site::body("/large", 1);
        let length = body.len().to_string();
        let start = futures_util::stream::iter([Ok::<_, std::io::Error>(body.slice(..100_000))]);
        let body = axum::body::Body::from_stream(futures_util::StreamExt::chain(
            start,
            futures_util::stream::pending(),
        ));
        crate::support::reply(
            200,
            &[("etag", "\"1\""), ("cache-control", "max-age=3600"), ("content-length", &length)],
            body,
        )
    };
    let parent = Origin::start_at((cdn.network.host(100), 0).into(), half).await;
    add_sibling(
        &mut cdn,
        parent.address,
        &format!("ask = 'none'\nparent = true\nhttp_port = {}", parent.address.port()),
    );
    cdn.region("eu", "").edge("e1", "eu", "").service("s", &site.url(), "").start_all().await;
    let body = cdn.fetch("e1", "s", "/large").open().await.unwrap().into_body();
    assert_eq!((parent.asked()[0].uri.to_string(), site.asked().len()), (site.url() + "/large", 0));
    drop(parent);
    assert!(
        http_body_util::BodyExt::collect(body).await.unwrap().to_bytes() == Site::body("/large", 1)
    );
}
