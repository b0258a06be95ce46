use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;
use crate::support::{Site, ZONE, reply};

const EDGES: [&str; 3] = ["e1", "e2", "e3"];

#[tokio::test]
async fn the_fleet_fetches_an_object_once_keeps_it_from_services_and_purges_it() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &EDGES);
    cdn.service("s", &site.url(), "").start_all().await;
    let url = format!("{}/large?a", site.url());
    for edge in EDGES {
        let reply =
            through(&cdn, edge, &url).header("proxy-authorization", "Basic eDp5").send().await;
        assert!(reply.body == Site::body("/large?a", 1), "{}", reply.status);
        assert_eq!(reply.header("via"), format!("1.1 proxy.{ZONE}"));
    }
    let [asked] = &site.asked()[..] else { panic!("{:?}", site.asked()) };
    assert_eq!(asked.headers["host"], site.address.to_string());
    assert!(
        !["x-forwarded-for", "proxy-authorization", "cdn-loop"]
            .iter()
            .any(|it| asked.headers.contains_key(*it))
    );

    site.publish(2);
    assert!(cdn.fetch("e1", "s", "/large?a").send().await.body == Site::body("/large?a", 2));
    assert!(through(&cdn, "e1", &url).send().await.body == Site::body("/large?a", 1));
    assert_eq!(
        Fetch::new(cdn.address("e1", Cdn::HTTP), &format!("/_proxy/{}/large?a", site.address))
            .send()
            .await
            .status,
        404
    );
    cdn.command(&["purge", &url]).await.ok();
    assert!(through(&cdn, "e2", &url).send().await.body == Site::body("/large?a", 2));
    site.publish(3);
    let reloaded = through(&cdn, "e2", &url).header("cache-control", "no-cache").send().await;
    assert!(reloaded.body == Site::body("/large?a", 3));
}

#[tokio::test]
async fn redirects_uploads_and_tunnels_pass_as_they_are() {
    let origin = Origin::start(async |request| {
        let host = request.headers()["host"].to_str().unwrap().to_owned();
        reply(
            302,
            &[("location", &format!("http://{host}/next"))],
            axum::body::Body::new(request.into_body()),
        )
    })
    .await;
    let mut cdn = fleet(&origin, &["e1"]);
    cdn.start_all().await;
    let posted = through(&cdn, "e1", &origin.url()).method("POST").body("a=1").send().await;
    assert_eq!(
        (posted.text(), posted.header("location")),
        ("a=1".into(), format!("{}/next", origin.url()))
    );

    // The first bytes may come with the request for the tunnel.
    let mut stream = TcpStream::connect(cdn.address("e1", Cdn::PROXY)).await.unwrap();
    let within = "GET /within HTTP/1.1\r\nhost: h\r\nconnection: close\r\n\r\n";
    stream
        .write_all(format!("CONNECT {} HTTP/1.1\r\n\r\n{within}", origin.address).as_bytes())
        .await
        .unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).await.unwrap();
    let (opened, carried) = text.split_once("\r\n\r\n").unwrap();
    assert!(opened.starts_with("HTTP/1.1 200") && !opened.contains("content-length"), "{text}");
    assert!(carried.starts_with("HTTP/1.1 302") && !carried.contains("via"), "{text}");
}

#[tokio::test]
async fn it_refuses_strangers_private_addresses_other_ports_and_loops() {
    let origin = Origin::echo().await;
    let (mut cdn, port) = (fleet(&origin, &["e1"]), origin.address.port());
    cdn.start_all().await;
    let status = async |cdn: &Cdn, method, url: &str| {
        through(cdn, "e1", url).method(method).send().await.status
    };
    assert_eq!(status(&cdn, "GET", &format!("http://localhost:{port}/allowed")).await, 200);
    assert_eq!(
        status(&cdn, "GET", &format!("http://{}/metrics", cdn.address("e1", Cdn::ADMIN))).await,
        403
    );
    assert_eq!(status(&cdn, "GET", "/a").await, 400);
    let looped = through(&cdn, "e1", &origin.url())
        .header("via", &format!("1.1 proxy.{ZONE}, 1.1 squid (squid/5.7)"));
    assert_eq!(looped.send().await.status, 508);
    assert_eq!(
        through(&cdn, "e1", &origin.url())
            .header("cache-control", "only-if-cached")
            .send()
            .await
            .status,
        504
    );

    cdn.replace("private_destinations = ['127.0.0.1']", "").reload_all().await;
    for host in ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]", "2130706433", "0x7f.1"] {
        assert_eq!(status(&cdn, "GET", &format!("http://{host}:{port}/")).await, 403, "{host}");
        assert_eq!(status(&cdn, "CONNECT", &format!("{host}:{port}")).await, 403, "{host}");
    }

    cdn.replace("clients = ['127.0.0.0/8']", "clients = ['10.0.0.0/8']")
        .replace("[routing]", "[routing]\ntrusted_proxies = ['127.0.0.0/8']")
        .reload_all()
        .await;
    for url in
        [&*format!("http://localhost:{port}/allowed"), "/squid-internal-periodic/store_digest"]
    {
        assert_eq!(
            through(&cdn, "e1", url).header("x-forwarded-for", "10.0.0.1").send().await.status,
            403
        );
    }
    assert_eq!(Fetch::new(cdn.address("ns1", Cdn::HTTP), "/proxy.pac").send().await.status, 403);
    assert_eq!(origin.asked().len(), 1);
}

#[tokio::test]
async fn without_the_table_nothing_listens() {
    let mut cdn = Cdn::new();
    cdn.region("eu", "").router("ns1", "").edge("e1", "eu", "").start_all().await;
    assert!(TcpStream::connect(cdn.address("e1", Cdn::PROXY)).await.is_err());
    for port in [Cdn::ICP, Cdn::HTCP] {
        std::net::UdpSocket::bind(cdn.address("e1", port)).unwrap();
    }
    assert_eq!(Fetch::new(cdn.address("ns1", Cdn::HTTP), "/proxy.pac").send().await.status, 404);
}
