//! Logins, redirects and the names that an application has for itself.

use super::{OVERRIDE, site};
use crate::cache::rig::{FOR_AN_HOUR, Rig, field, source};
use crate::support::{Cdn, Fetch, Origin, reply};

#[tokio::test]
async fn under_an_override_no_visitor_sees_anothers_page_and_files_are_still_shared() {
    let (_origin, rig) = site(OVERRIDE, |_, request| {
        let said = match request.uri().path() {
            "/no-cache" => ("cache-control", "no-cache"),
            "/expired" => ("expires", "0"),
            "/silent" => ("content-type", "text/html"),
            _ => ("content-type", "text/css"),
        };
        reply(200, &[said], format!("for {}", field(&request, "cookie")))
    })
    .await;
    for path in ["/no-cache", "/expired", "/silent"] {
        for visitor in ["alice", "", "bob", "alice", ""] {
            let request = rig.get(path);
            let request =
                if visitor.is_empty() { request } else { request.header("cookie", visitor) };
            assert_eq!(request.send().await.text(), format!("for {visitor}"), "{path}");
        }
        assert_eq!(source(&rig.get(path).send().await), "memory", "{path}");
    }
    rig.get("/a.css").header("cookie", "alice").send().await;
    assert_eq!(source(&rig.get("/a.css").header("cookie", "bob").send().await), "memory");
}

#[tokio::test]
async fn a_stored_redirect_leads_each_client_to_the_name_that_it_asked_under() {
    let origin = Origin::start(async |request| {
        let location = format!("http://{}/base/a/?b", field(&request, "host"));
        reply(301, &[FOR_AN_HOUR, ("location", &location), ("link", "</base/c>; rel=x")], "")
    })
    .await;
    let rig = Rig::start(&format!("{}/base", origin.url()), "").await;
    for host in ["site.cdn.test", "a7.site.cdn.test:81"] {
        let moved = rig.get("/a").header("host", host).send().await;
        assert_eq!(moved.header("location"), format!("http://{host}/a/?b"));
        assert_eq!(moved.header("link"), "</c>; rel=x");
    }
    let edge = rig.0.address("e1", Cdn::HTTP);
    let moved = Fetch::new(edge, "/site/a").send().await;
    assert_eq!(moved.header("location"), format!("http://{edge}/site/a/?b"));
    assert_eq!(origin.asked().len(), 1);
}

#[tokio::test]
async fn the_origin_gets_the_public_url_whatever_the_client_claims() {
    let (_origin, rig) = site("public_url = 'HTTPS://WWW.example.com:443/'", |_, request| {
        let told =
            ["proto", "host", "port"].map(|it| field(&request, &format!("x-forwarded-{it}")));
        reply(200, &[], told.join(" "))
    })
    .await;
    for method in ["GET", "POST"] {
        let request = rig.get("/").method(method).header("x-forwarded-host", "evil.test");
        let told = request.header("x-forwarded-proto", "http").send().await;
        assert_eq!(told.text(), "https www.example.com 443");
    }
}

#[tokio::test]
async fn a_variant_is_chosen_by_what_the_origin_would_be_sent() {
    let (_origin, rig) = site("", |_, request| {
        reply(200, &[FOR_AN_HOUR, ("vary", "x-forwarded-for")], field(&request, "x-forwarded-for"))
    })
    .await;
    let own = rig.get("/").send().await.text();
    let claimed = rig.get("/").header("x-forwarded-for", "192.0.2.1").send().await;
    assert_eq!((claimed.text(), source(&claimed)), (own, "memory".into()));
}
