//! Pages from templates and fragments.

use http_body_util::BodyExt;

use super::*;
use crate::cache::rig::{Gate, Rig, read_some};
use crate::sites::decoded;
use crate::support::{Cdn, eventually};

#[tokio::test]
async fn a_page_with_one_personal_fragment_costs_the_origin_only_that_fragment() {
    let page = format!("<p>{}<esi:include src='nav'/>|<esi:include src='/me'/>", " ".repeat(2000));
    let origin = site(&[("/a/page", &page)]).await;
    let rig = Rig::start(&origin.url(), "esi = true").await;
    for (user, coding) in [("u=ann", "gzip"), ("u=bob", "identity"), ("u=eve", "br")] {
        let reply = rig
            .get("/a/page")
            .header("cookie", user)
            .header("accept-encoding", coding)
            .send()
            .await;
        assert!(decoded(&reply).ends_with(format!(" /a/nav|{user}").as_bytes()));
        assert_eq!(reply.header("content-encoding"), coding.replace("identity", ""));
        assert_eq!(
            ["cache-control", "etag", "surrogate-control"].map(|it| reply.header(it)),
            ["private, no-store", "", ""]
        );
    }
    assert_eq!(["/a/page", "/a/nav", "/me"].map(|path| origin.count(path)), [1, 1, 3]);
    assert!(
        origin.asked()[0].headers["surrogate-capability"].to_str().unwrap().contains("ESI/1.0")
    );
}

#[tokio::test]
async fn parts_are_purged_apart_and_no_range_or_condition_shows_the_template() {
    let origin = site(&[
        ("/page", "<esi:include src='/outer'/>."),
        ("/outer", "[<esi:include src='/inner'/>]"),
    ])
    .await;
    let mut cdn = Cdn::new();
    cdn.region("eu", "")
        .router("ns1", "")
        .edge("e1", "eu", "")
        .service("s", &origin.url(), "esi = true")
        .start_all()
        .await;
    for (name, value) in [
        ("range", "bytes=0-5"),
        ("range", "bytes=900-"),
        ("if-none-match", "\"1\""),
        ("accept", "*/*"),
    ] {
        let reply = cdn.fetch("e1", "s", "/page").header(name, value).send().await;
        assert_eq!((reply.status, &*reply.text()), (200, "[/inner]."), "{value}");
    }
    assert!(
        cdn.fetch("e1", "s", "/page").send().await.header("cache-control").starts_with("max-age=3")
    );
    cdn.command(&["purge", "http://s.cdn.test/inner"]).await.ok();
    cdn.fetch("e1", "s", "/page").send().await;
    assert_eq!(["/page", "/outer", "/inner"].map(|path| origin.count(path)), [1, 1, 2]);
}

#[tokio::test]
async fn includes_stay_within_the_service_its_rules_and_the_bounds() {
    let other = Origin::echo().await;
    let outside = format!(
        "<esi:include src='{}/x' alt='http://other.cdn.test/x' onerror='continue'/>.",
        other.url()
    );
    let many = "<esi:include src='/a'/>".repeat(257);
    let origin = site(&[
        ("/outside", &outside),
        ("/denied", "<esi:include src='/admin/x' alt='/a'/>"),
        ("/try", "<esi:try><esi:attempt>a<esi:include src='/gone'/></esi:attempt><esi:except>b</esi:except></esi:try>"),
        ("/loop", "x<esi:include src='/loop' onerror='continue'/>"),
        ("/many", &many),
        ("/broken", "<esi:vars>"),
    ])
    .await;
    let mut rig = Rig::describe(
        &origin.url(),
        "esi = true\n[[service.rule]]\npaths = ['/admin/*']\ndeny = true",
        "",
    );
    rig.0.service("other", &other.url(), "").start_all().await;
    for (path, expected) in
        [("/outside", "."), ("/denied", "/a"), ("/try", "b"), ("/loop", "xxxxxx")]
    {
        assert_eq!(rig.get(path).send().await.text(), expected);
    }
    assert!(rig.get("/many").try_send().await.ok().is_none_or(|reply| reply.status == 502));
    assert!(rig.get("/broken").send().await.text().contains("line 1 of an ESI template"));
    assert_eq!((other.asked().len(), origin.count("/admin/x")), (0, 0));
}

#[tokio::test]
async fn fragments_are_fetched_side_by_side_while_the_page_streams() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::start(move |request| {
        let gate = held.clone();
        async move {
            if request.uri() == "/" {
                return reply(
                    200,
                    &[HOUR, ESI],
                    "top<esi:include src='/1'/><esi:include src='/2'/>",
                );
            }
            gate.passed().await;
            reply(200, &[HOUR], request.uri().to_string())
        }
    })
    .await;
    let rig = Rig::start(&origin.url(), "esi = true").await;
    let mut body = rig.get("/").open().await.unwrap().into_body();
    assert_eq!(read_some(&mut body, 3).await, b"top");
    eventually("both are asked for", async || origin.asked().len() == 3).await;
    gate.open();
    assert_eq!(body.collect().await.unwrap().to_bytes(), "/1/2");
}
