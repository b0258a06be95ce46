//! `[[service.rule]]`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crate::cache::rig::{FOR_AN_HOUR, Rig, field, source};
use crate::origins::site;
use crate::support::{Cdn, Origin, reply};

fn rules(rules: &[&str]) -> String {
    rules.iter().map(|rule| format!("[[service.rule]]\n{rule}\n")).collect()
}

#[tokio::test]
async fn a_denial_holds_for_every_spelling_of_a_path_and_for_a_stored_copy() {
    let origin = Origin::echo().await;
    let mut rig = Rig::describe(
        &origin.url(),
        &rules(&["paths = '/admin/*'\nunless = { networks = '10.0.0.0/8' }\ndeny = true"]),
        "",
    );
    rig.0.tables("[routing]\ntrusted_proxies = ['127.0.0.0/8']").start_all().await;
    let from_office =
        async || rig.get("/admin/").header("x-forwarded-for", "10.1.1.1").send().await;
    from_office().await;
    assert_eq!(source(&from_office().await), "memory");
    for path in [
        "/admin/",
        "/%61dmin/",
        "//admin/",
        "/x/../admin/",
        "/x/%2e%2e/admin/a",
        "/admin;x/",
        "/x/..%5Cadmin/",
    ] {
        let reply = rig.get(path).send().await;
        assert_eq!(
            (reply.status, &*reply.header("cache-status")),
            (403, "e1; detail=rule"),
            "{path}"
        );
    }
    assert_eq!(rig.get("/administrator").send().await.status, 200);
    assert_eq!(origin.asked().len(), 2);
}

#[tokio::test]
async fn a_rate_limit_counts_hits_for_each_client_and_outlasts_a_reload() {
    let origin = Origin::echo().await;
    let mut rig = Rig::describe(
        &origin.url(),
        &rules(&["paths = '/api/*'\nrate_limit = { requests = 3, per = '3h' }"]),
        "",
    );
    rig.0.tables("[routing]\ntrusted_proxies = ['127.0.0.0/8']").start_all().await;
    for _ in 0..3 {
        assert_eq!(rig.get("/api/a").send().await.status, 200);
    }
    assert!(rig.0.reload("e1").await);
    let refused = rig.get("//api/a").send().await;
    assert_eq!(refused.status, 429);
    assert!((3500..=3600).contains(&refused.header("retry-after").parse::<u32>().unwrap()));
    assert_eq!(rig.get("/api/a").header("x-forwarded-for", "10.0.0.1").send().await.status, 200);
    assert_eq!(rig.get("/other").send().await.status, 200);
}

#[tokio::test]
async fn a_bypass_neither_reads_nor_fills_the_cache() {
    let (_origin, rig) = site(&rules(&["cookies = 'session_*'\ncache = false"]), |n, _| {
        reply(200, &[FOR_AN_HOUR], n.to_string())
    })
    .await;
    let mut bodies = Vec::new();
    for cookie in ["session_1=a", "theme=dark", "a=b; session_2=c", "theme=light"] {
        bodies.push(rig.get("/").header("cookie", cookie).send().await.text());
    }
    assert_eq!(bodies, ["0", "1", "2", "1"]);
}

#[tokio::test]
async fn a_lifetime_and_fields_apply_but_make_nothing_private_shared() {
    let keys = rules(&[
        "paths = '/assets/*'\nttl = '30d'\nrequest_headers = { Cookie = '', Authorization = 'Bearer edge' }\n\
        response_headers = { Access-Control-Allow-Origin = '*', X-Powered-By = '' }",
    ]);
    let (origin, rig) = site(&keys, |_, request| {
        let lifetime =
            if request.uri().path().contains("private") { "private" } else { "max-age=0" };
        reply(
            200,
            &[("cache-control", lifetime), ("x-powered-by", "PHP")],
            field(&request, "cookie") + &field(&request, "authorization"),
        )
    })
    .await;
    for from in ["origin", "memory"] {
        let reply = rig.get("/assets/a").header("cookie", "session=1").send().await;
        let fields = ["access-control-allow-origin", "x-powered-by"].map(|name| reply.header(name));
        assert_eq!(
            (reply.text(), source(&reply), fields),
            ("Bearer edge".into(), from.into(), ["*".into(), "".into()])
        );
    }
    for path in ["/assets/private", "/account/..%2Fassets/a", "/b"] {
        rig.get(path).send().await;
        rig.get(path).send().await;
        assert_eq!(origin.count(path), 2, "{path}");
    }
}

#[tokio::test]
async fn what_a_rule_changed_is_shared_only_with_requests_that_met_it_at_any_edge() {
    let has_changed = &*Box::leak(Box::new(AtomicBool::new(false)));
    let server = |name: &'static str| {
        Origin::start(move |request| async move {
            let edition = if has_changed.load(SeqCst) { "new " } else { "" };
            reply(200, &[FOR_AN_HOUR], format!("{edition}{name}{}", field(&request, "x-tier")))
        })
    };
    let (usual, beta) = (server("usual").await, server("beta").await);
    let keys = rules(&[
        "cookies = 'staff'\nrequest_headers = { X-Tier = '+staff' }",
        &format!("headers = 'X-Beta'\norigin = '{}'", beta.url()),
    ]);
    let mut cdn = Cdn::new();
    cdn.tables("[peering]\ntimeout = '30s'\nstore_after = 1").router("ns1", "").region("eu", "");
    cdn.edge("e1", "eu", "")
        .edge("e2", "eu", "")
        .service("s", &usual.url(), &keys)
        .start_all()
        .await;
    let all_get = async |edition: &str| {
        for edge in ["e1", "e2", "e1"] {
            for (name, value, body) in [
                ("cookie", "staff=1", "usual+staff"),
                ("cookie", "a=1", "usual"),
                ("x-beta", "1", "beta"),
            ] {
                assert_eq!(
                    cdn.fetch(edge, "s", "/").header(name, value).send().await.text(),
                    format!("{edition}{body}"),
                    "{edge}"
                );
            }
        }
    };
    all_get("").await;
    assert_eq!((usual.asked().len(), beta.asked().len()), (2, 1));
    has_changed.store(true, SeqCst);
    cdn.command(&["purge", "s.cdn.test/"]).await.ok();
    all_get("new ").await;
    has_changed.store(false, SeqCst);
    for edge in ["e1", "e2"] {
        cdn.fetch(edge, "s", "/").method("POST").send().await;
    }
    all_get("").await;
}

#[tokio::test]
async fn a_redirect_keeps_the_rest_the_query_and_the_way_the_service_was_named() {
    let origin = Origin::echo().await;
    let keys = rules(&[
        "response_headers = { X-Frame-Options = 'DENY' }",
        "paths = '/old/*'\nredirect = '/new/*'",
        "headers = { Host = 'a1.*' }\npaths = '*'\nredirect = 'https://www.example.com/*'",
    ]);
    let rig = Rig::start(&origin.url(), &keys).await;
    let moved = rig.get("/old/a%20b/c?d=%2F").send().await;
    assert_eq!(
        (moved.status, &*moved.header("location"), &*moved.header("x-frame-options")),
        (301, "/new/a%20b/c?d=%2F", "DENY")
    );
    assert_eq!(
        rig.get("/site/old/a").header("host", "127.0.0.1").send().await.header("location"),
        "/site/new/a"
    );
    assert_eq!(
        rig.get("/a").header("host", "a1.site.cdn.test").send().await.header("location"),
        "https://www.example.com/a"
    );
    assert!(origin.asked().is_empty());
}

#[tokio::test]
async fn explain_lists_the_rules_that_are_met_and_check_those_that_never_are() {
    let keys = rules(&[
        "cookies = 'id'\nrequest_headers = { X-Key = 'hunter2' }",
        "paths = '/a/*'\nmethods = 'PUT'\ndeny = true",
        "paths = '/a/b'\nmethods = 'PUT'\nttl = '1h'",
    ]);
    let mut cdn = Rig::describe("http://127.0.0.1:9", &keys, "").0;
    cdn.router("ns1", "").start(&["ns1"]).await;
    let config = std::fs::read_to_string(cdn.config()).unwrap();
    let lines: Vec<_> = config
        .lines()
        .zip(1..)
        .filter(|(line, _)| *line == "[[service.rule]]")
        .map(|(_, number)| number)
        .collect();
    for place in ["--offline", "--router=ns1"] {
        let text = cdn
            .command(&["explain", "site.cdn.test/%61/b", "-X", "put", "-H", "Cookie: id=1", place])
            .await
            .ok();
        let met: Vec<_> = text.lines().filter_map(|line| line.strip_prefix("Meets    ")).collect();
        assert_eq!(
            met,
            [
                format!("rule 1, at line {}: request_headers (x-key)", lines[0]),
                format!("rule 2, at line {}: deny", lines[1])
            ]
        );
    }
    let warnings = cdn.command(&["check"]).await.stderr;
    assert!(
        warnings.contains(&format!("cdn.toml:{}: rule 3 of `site` can never match", lines[2])),
        "{warnings}"
    );
}
