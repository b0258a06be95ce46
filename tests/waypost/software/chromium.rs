//! Chromium, before nginx and a WebSocket server.

use std::process::Command;

use serde_json::json;

use super::fleet::Fleet;
use super::server::Server;
use crate::sites::prose;
use crate::support::{Browser, Cdn};

const ECHO: &str = "
import asyncio, sys, websockets
async def echo(socket):
    async for message in socket:
        await socket.send(message.upper())
async def main():
    async with websockets.serve(echo, sys.argv[1], sys.argv[2]):
        await asyncio.Future()
asyncio.run(main())";
const TIMINGS: &str = "performance.getEntries().filter(entry => entry.nextHopProtocol && !entry.name.endsWith('.ico'))";

/// Serves a page whose script fills in its heading.
async fn site(fleet: &Fleet) -> Server {
    let nginx = Server::nginx_as(
        &fleet.cdn,
        "origin",
        Server::address(&fleet.cdn),
        "expires 1h; types { text/html html; text/javascript js; }",
    )
    .await;
    let filler = String::from_utf8(prose(1, 300_000).into()).unwrap();
    fleet
        .cdn
        .write("www/index.html", format!("<h1></h1><script src=app.js></script><!-- {filler} -->"));
    fleet.cdn.write(
        "www/app.js",
        format!("// {filler}\ndocument.querySelector('h1').textContent = 'Ready'"),
    );
    nginx
}

#[tokio::test]
#[ignore = "needs chromium, nginx and python3-websockets"]
async fn chromium_gets_brotli_and_talks_over_a_websocket_through_a_reload() {
    let mut fleet = Fleet::describe("www");
    let (nginx, trust, host) =
        (site(&fleet).await, fleet.cdn.certify("www", ""), fleet.cdn.network.host(201));
    let mut python = Command::new("/usr/bin/python3");
    python.args(["-c", ECHO, &host.to_string(), "14800"]);
    let echo =
        Server::start_at((host, 14_800).into(), &fleet.cdn.path("echo.log"), &mut python).await;
    fleet
        .start(
            &nginx.url(),
            &format!(
                "compress = ['br', 'gzip']\n[[service.rule]]\npaths = '/live'\norigin = '{}'",
                echo.url()
            ),
        )
        .await;

    let mut browser = Browser::start(&fleet.hosts, &[trust.chromium_flag]).await;
    browser.load(&format!("https://{}:{}/", fleet.name(), Cdn::HTTPS)).await;
    assert_eq!(browser.text("h1").await, "Ready");
    assert_eq!(
        browser
            .eval(&format!("{TIMINGS}.map(it => it.encodedBodySize < it.decodedBodySize * 0.6)"))
            .await,
        json!([true, true])
    );
    let coding = "fetch('app.js', { cache: 'no-store' }).then(response => response.headers.get('content-encoding'))";
    assert_eq!(browser.eval(coding).await, "br");

    let open = "new Promise((opened, failed) => window.socket = Object.assign(new WebSocket(`wss://${location.host}/live`), { onopen: () => opened(), onerror: failed }))";
    let say = |text| {
        format!(
            "new Promise((heard, closed) => Object.assign(socket, {{ onmessage: event => heard(event.data), onclose: closed }}).send({text}))"
        )
    };
    browser.eval(open).await;
    assert_eq!(browser.eval(&say("'hello'")).await, "HELLO");
    fleet.cdn.reload_all().await;
    assert_eq!(browser.eval(&say("'a'.repeat(500000)")).await, "A".repeat(500_000));
    assert!(browser.faults.is_empty(), "{:?}", browser.faults);
}

#[tokio::test]
#[ignore = "needs chromium and nginx"]
async fn chromium_loads_a_page_and_posts_over_http3() {
    let mut fleet = Fleet::describe("www");
    let (nginx, trust) = (site(&fleet).await, fleet.cdn.certify("www", "http3 = true"));
    fleet.start(&nginx.url(), "compress = ['zstd']").await;
    // It follows Alt-Svc only under a public root, and only to a port below 1024.
    let authority = format!("{}:{}", fleet.name(), Cdn::HTTPS);
    let mut browser = Browser::start(
        &fleet.hosts,
        &[trust.chromium_flag, format!("--origin-to-force-quic-on={authority}")],
    )
    .await;
    browser.load(&format!("https://{authority}/")).await;
    assert_eq!(browser.text("h1").await, "Ready");
    assert_eq!(
        browser.eval(&format!("{TIMINGS}.map(it => it.nextHopProtocol)")).await,
        json!(["h3", "h3"])
    );
    let post = "fetch('app.js', { method: 'POST', body: 'a'.repeat(500000) }).then(response => response.status)";
    assert_eq!(browser.eval(post).await, 405);
}
