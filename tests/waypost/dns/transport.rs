//! Sizes, sockets, connections and the rate limit.

use std::net::{Ipv4Addr, Ipv6Addr, TcpListener, UdpSocket};

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::*;

#[tokio::test]
async fn a_set_that_does_not_fit_is_left_out_whole() {
    let mut cdn = fleet_with_zone(
        "$GENERATE 1-40 some A 10.0.0.$\n$GENERATE 1-100 many A 10.0.0.$\n\
         $GENERATE 1-30 kid NS n$.kid\n$GENERATE 1-30 n$.kid AAAA ::$\nmail MX 1 many",
    );
    let server = start(&mut cdn).await;
    for (name, size, records) in [
        ("some", None, 0),
        ("some", Some(100), 0),
        ("some", Some(681), 0),
        ("some", Some(682), 40),
        ("many", Some(4096), 0),
        ("x.kid", Some(4096), 0),
    ] {
        let question = Question::a(name);
        let question = size.into_iter().fold(question, |q, size| q.edns(|edns| edns.size = size));
        let answer = question.udp(server).await;
        let found = (answer.all_sections().count(), answer.metadata.truncation);
        assert_eq!(found, (records, records == 0), "{name} {size:?}");
        assert_eq!(answer.edns.is_some(), size.is_some());
    }
    assert_eq!(Question::a("many").tcp(server).await.answers.len(), 100);
    assert_eq!(Question::a("x.kid").tcp(server).await.additionals.len(), 30);
    let answer = Question::new("mail", RecordType::MX).udp(server).await;
    assert_eq!((answer.shape().as_str(), answer.metadata.truncation), ("MX||", false));
}

#[tokio::test]
async fn pipelined_queries_are_all_answered_however_they_are_cut() {
    let mut cdn = fleet();
    let mut stream = TcpStream::connect(start(&mut cdn).await).await.unwrap();
    stream.set_nodelay(true).unwrap();
    let queries = (0..500).flat_map(|id| framed(&Question { id, ..Question::a("static") }.bytes()));
    let queries: Vec<u8> = queries.collect();
    let (slowly, at_once) = queries.split_at(100);
    for piece in slowly.chunks(1).chain([at_once]) {
        stream.write_all(piece).await.unwrap();
    }
    stream.shutdown().await.unwrap();
    for id in 0..500 {
        assert_eq!(Answer::read(&mut stream).await.unwrap().metadata.id, id);
    }
    assert!(Answer::read(&mut stream).await.is_none());
}

#[tokio::test]
async fn a_connection_without_a_whole_query_is_closed() {
    let mut cdn = fleet();
    cdn.tables("[dns]\ntcp_idle_timeout = \"1s\"");
    let server = start(&mut cdn).await;
    let mut idle = TcpStream::connect(server).await.unwrap();
    let mut slow = TcpStream::connect(server).await.unwrap();
    eventually("a trickle is cut off", async || slow.write_all(&[0xFF]).await.is_err()).await;
    assert!(Answer::read(&mut idle).await.is_none());
}

#[tokio::test]
async fn at_the_cap_the_idlest_connection_makes_room() {
    let mut cdn = fleet();
    cdn.tables("[dns]\ntcp_connections = 2\ntcp_idle_timeout = \"1h\"");
    let (server, question) = (start(&mut cdn).await, Question::a("static"));
    let mut busy = TcpStream::connect(server).await.unwrap();
    let mut idle = TcpStream::connect(server).await.unwrap();
    question.over(&mut idle).await;
    question.over(&mut busy).await;
    question.tcp(server).await;
    assert!(Answer::read(&mut idle).await.is_none());
    question.over(&mut busy).await;
    assert_eq!(cdn.metrics("ns1").await.sum("waypost_dns_tcp_evictions_total", &[]), 1.0);
}

#[tokio::test]
async fn a_wildcard_listener_replies_from_the_address_asked_and_sees_ipv4_as_ipv4() {
    for listen in [r#"["0.0.0.0"]"#, r#"["::"]"#, r#"["0.0.0.0", "::"]"#] {
        // Every address is taken, so the ports must be ones that no other test has.
        let is_free = |port: &u16| TcpListener::bind((Ipv4Addr::UNSPECIFIED, *port)).is_ok();
        let mut free = (fastrand::u16(15_000..30_000)..).filter(is_free);
        let [dns, http, peer] = [(); 3].map(|()| free.next().unwrap());
        let ports = format!("ports = {{ dns = {dns}, http = {http}, peer = {peer} }}");
        let mut cdn = fleet();
        cdn.replace("name = \"ns1\"", &format!("name = \"ns1\"\nlisten = {listen}\n{ports}"));
        cdn.replace("\"10.0.5.0/24\"", "\"127.0.0.1/32\", \"::1/128\"").start(&["ns1"]).await;

        let v6 = listen.contains("::").then_some(IpAddr::from(Ipv6Addr::LOCALHOST));
        for ip in [cdn.ip("ns1").into(), cdn.network.host(222).into()].into_iter().chain(v6) {
            let (question, server) = (Question::a("static"), SocketAddr::new(ip, dns));
            assert_eq!(region(&cdn, &question.udp(server).await), "us", "{listen} {ip}");
            assert_eq!(region(&cdn, &question.tcp(server).await), "us", "{listen} {ip}");
        }
    }
}

#[tokio::test]
async fn a_second_router_on_the_port_is_refused() {
    let mut cdn = fleet();
    let server = start(&mut cdn).await;
    // Its other ports are its own, so that only the DNS port can stop it.
    let keys =
        format!("addresses = [\"{}\"]\nports = {{ http = 14081, peer = 14402 }}", server.ip());
    let second = cdn.router("ns2", &keys).command(&["router", "--name", "ns2"]).await;
    assert_ne!(second.code, Some(0));
    assert!(second.stderr.contains(&format!("cannot listen on {server}")), "{second:?}");

    cdn.stop("ns1").await;
    UdpSocket::bind(server).unwrap();
}

#[tokio::test]
async fn a_flood_is_limited_but_cookies_and_tcp_get_through() {
    let mut cdn = fleet();
    cdn.tables("[dns]\nrate_limit = 1\nrate_limit_slip = 1\nrate_limit_exempt = []");
    let server = start(&mut cdn).await;
    // Each name is new, and they must still count as one.
    let made_up = || Question::a(&format!("x{}", fastrand::u64(..)));
    let mut cookie = Vec::new();
    eventually("a reply is cut short", async || {
        let answer = made_up().option(COOKIE, b"a client").udp(server).await;
        cookie = answer.option(COOKIE).unwrap();
        answer.metadata.truncation && answer.shape() == "||"
    })
    .await;
    for _ in 0..20 {
        assert_eq!(made_up().option(COOKIE, &cookie).udp(server).await.shape(), "|SOA|");
        assert_eq!(made_up().tcp(server).await.shape(), "|SOA|");
    }

    cdn.replace("rate_limit_slip = 1", "rate_limit_slip = 0").reload_all().await;
    let client = Udp::connect(server).await;
    eventually("a reply is dropped", async || {
        client.send(&made_up().bytes()).await;
        let metrics = cdn.metrics("ns1").await;
        metrics.sum("waypost_dns_rate_limited_total", &[("action", "dropped")]) > 0.0
    })
    .await;
}
