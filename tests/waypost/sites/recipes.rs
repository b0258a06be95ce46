//! The configs in `docs/recipes.md`, as they stand there.

use super::{decoded, prose};
use crate::cache::rig::{field, source};
use crate::support::{Cdn, Fetch, Origin, reply};

/// The keys of the service under `heading`, but for its name and its origin.
pub fn keys(heading: &str) -> &'static str {
    let (_, section) =
        include_str!("../../../docs/recipes.md").split_once(&format!("\n## {heading}\n")).unwrap();
    let (_, config) = section.split_once("```toml\n[[service]]\nname = ").unwrap();
    config.split("```").next().unwrap().splitn(3, '\n').nth(2).unwrap()
}

/// Behind a proxy, so that a test can choose the scheme and the client.
async fn start(heading: &str, origin: &Origin) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.tables("[routing]\ntrusted_proxies = ['127.0.0.0/8']")
        .router("ns1", "")
        .region("eu", "")
        .edge("e1", "eu", "");
    cdn.service("s", &origin.url(), &keys(heading).replace("http://192.0.2.81", &origin.url()));
    assert_eq!(cdn.command(&["check"]).await.stderr, "");
    cdn.start_all().await;
    cdn
}

fn get(cdn: &Cdn, path: &str) -> Fetch {
    cdn.fetch("e1", "s", path).header("x-forwarded-proto", "https").header("accept-encoding", "br")
}

#[tokio::test]
async fn wordpress_shares_pages_among_guests_alone_and_guards_its_login() {
    // As WordPress does: nothing on caching, and a page that goes by the cookie.
    let origin = Origin::start(async |request| {
        let page = format!("{} for {}", field(&request, "host"), field(&request, "cookie"));
        reply(200, &[("content-type", "text/html; charset=UTF-8")], page)
    })
    .await;
    let cdn = start("WordPress", &origin).await;
    let visit = async |path, cookie| get(&cdn, path).header("cookie", cookie).send().await;
    assert_eq!(visit("/hello/?utm_source=a", "_ga=1").await.text(), "www.example.com for ");
    assert_eq!(source(&visit("/hello/", "_ga=2").await), "memory");
    for (path, cookie) in [
        ("/hello/", "wordpress_logged_in_9=ada"),
        ("/hello/", "wp-postpass_9=x"),
        ("/wp-admin/", "wordpress_sec_9=ada"),
        ("/wp-login.php", "wordpress_test_cookie=1"),
    ] {
        assert_eq!(visit(path, cookie).await.text(), format!("www.example.com for {cookie}"));
    }
    visit("/wp-content/a.css", "_ga=1").await;
    assert_eq!(source(&visit("/wp-content/a.css", "wordpress_logged_in_9=ada").await), "memory");
    assert_eq!(get(&cdn, "//xmlrpc.php").method("POST").send().await.status, 403);
    let mut logins = Vec::new();
    for _ in 0..11 {
        logins.push(get(&cdn, "/wp-login.php").method("POST").send().await.status);
    }
    assert_eq!(logins, [&[200; 10][..], &[429]].concat());
}

#[tokio::test]
async fn a_single_page_app_has_one_page_for_all_routes_and_its_api_beside_it() {
    let origin =
        Origin::start(async |_| reply(200, &[("content-type", "text/html")], prose(1, 1000))).await;
    let cdn = start("A single-page app", &origin).await;
    for path in [
        "/",
        "/users/7?tab=a",
        "/assets/app-1f.js",
        "/api/me",
        "/api/me",
        "/settings",
        "/assets/app-1f.js",
    ] {
        let reply = get(&cdn, path).send().await;
        assert!(
            reply.header("content-encoding") == "br" && decoded(&reply) == prose(1, 1000),
            "{path}"
        );
    }
    assert_eq!(
        origin.asked().iter().map(|head| head.uri.to_string()).collect::<Vec<_>>(),
        ["/index.html", "/assets/app-1f.js", "/api/me", "/api/me"]
    );
    assert_eq!(get(&cdn, "/users/8").send().await.header("cache-control"), "no-cache");
}
