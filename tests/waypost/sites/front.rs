//! `https_only`, the PROXY protocol and error pages.

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::cache::rig::{Rig, field};
use crate::https;
use crate::origins::read_to;
use crate::support::{Cdn, Origin, reply};

#[tokio::test]
async fn plain_http_gets_a_308_at_routers_and_edges_unless_a_trusted_proxy_had_tls() {
    let origin = Origin::echo().await;
    let mut rig = Rig::describe(&origin.url(), "https_only = true", "");
    let trust = rig.0.certify("site", "");
    rig.0
        .tables("[routing]\ntrusted_proxies = ['127.0.0.0/8']")
        .router("ns1", "")
        .start_all()
        .await;
    assert_eq!(
        https::fetch(rig.0.address("e1", Cdn::HTTPS), "https://site.cdn.test/a?b", &trust.pem)
            .await
            .unwrap()
            .status,
        200
    );
    for node in ["e1", "ns1"] {
        for (port, then) in [("", ""), (":14080", ":14443")] {
            let reply = rig
                .0
                .fetch(node, "site", "/a?b")
                .header("host", &format!("site.cdn.test{port}"))
                .send()
                .await;
            assert_eq!(
                (reply.status, reply.header("location")),
                (308, format!("https://site.cdn.test{then}/a?b"))
            );
        }
    }
    assert_eq!(rig.get("/a?b").header("x-forwarded-proto", "https").send().await.status, 200);
}

#[tokio::test]
async fn only_a_trusted_proxy_can_name_its_client_and_the_client_can_name_nobody() {
    let origin = Origin::start(async |request| {
        reply(200, &[], format!("<{}>", field(&request, "x-forwarded-for")))
    })
    .await;
    let mut rig = Rig::describe(&origin.url(), "", "");
    rig.0.tables("[routing]\ntrusted_proxies = ['127.0.0.0/8']").start_all().await;
    let edge = rig.0.address("e1", Cdn::HTTP);
    let ask = async |start: &str| {
        let mut stream = TcpStream::connect(edge).await.unwrap();
        stream.set_nodelay(true).unwrap();
        for piece in format!(
            "{start}POST / HTTP/1.0\r\nhost: site.cdn.test\r\nx-forwarded-for: 10.0.0.1\r\n\r\n"
        )
        .as_bytes()
        .chunks(3)
        {
            let _ = stream.write_all(piece).await;
        }
        read_to(&mut stream, ">").await
    };
    let header = "PROXY TCP4 192.0.2.1 192.0.2.2 5000 80\r\n";
    assert!(ask(header).await.ends_with("<192.0.2.1>"));
    assert!(ask("").await.ends_with("<10.0.0.1>"));
    assert_eq!(ask("PROXY TCP4 nobody\r\n").await, "");
    rig.0.replace("127.0.0.0/8", "10.0.0.0/8");
    assert!(rig.0.reload("e1").await);
    assert!(!ask(header).await.contains("200 OK"));
}

#[tokio::test]
async fn the_operators_pages_replace_the_edges_errors_and_for_browsers_the_origins() {
    let origin = Origin::start(async |_| {
        reply(
            503,
            &[("retry-after", "9"), ("etag", "\"e\""), ("content-type", "application/json")],
            "{}",
        )
    })
    .await;
    let keys = "error_pages = { 5xx = 'sorry.html', 502 = 'down.html', 403 = 'no.txt' }\n[[service.rule]]\npaths = '/no'\ndeny = true";
    let mut rig = Rig::describe(&origin.url(), keys, "");
    rig.0.write("sorry.html", "\u{feff}<h1>Sorry</h1>");
    rig.0.router("ns1", "").write("no.txt", "No");
    assert!(
        rig.0.command(&["check"]).await.stderr.contains("down.html as an error page of `site`")
    );
    rig.0.write("down.html", "Down");
    rig.0.start_all().await;

    let page = rig.get("/").header("accept", "text/html,*/*").send().await;
    assert_eq!((page.status, &*page.text()), (503, "<h1>Sorry</h1>"));
    assert_eq!(
        ["content-type", "retry-after", "etag"].map(|name| page.header(name)),
        ["text/html; charset=utf-8", "9", ""]
    );
    assert_eq!(rig.get("/").send().await.text(), "{}");
    assert_eq!(rig.get("/no").send().await.text(), "No");
    drop(origin);
    let down = rig.get("/").send().await;
    assert_eq!((down.status, &*down.text()), (502, "Down"));
}
