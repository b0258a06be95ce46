//! Two Chromiums, and Django's admin over HTTPS.

use std::collections::BTreeSet;
use std::process::Command;

use super::fleet::{EDGES, Fleet, Logged};
use super::server::Server;
use crate::support::{Browser, Cdn, run};

/// The second override is wider than is wise, and must still give nobody another's page.
const OVERRIDES: &str = r#"ttl_overrides = [
    { path = "/static/*", ttl = "1d" },
    { path = "*", ttl = "10m" },
]"#;
const PASSWORD: &str = "correct horse";
const USER_FORM: &str = "/admin/auth/user/1/change/";

async fn django(fleet: &Fleet) -> Server {
    let cdn = &fleet.cdn;
    cdn.write("website.py", include_str!("website.py"));
    let python = |arguments: &str| {
        // Debian's Django is not on the path of any other Python.
        let mut python = Command::new("/usr/bin/python3");
        python.args(arguments.split_whitespace()).current_dir(cdn.path(""));
        python.env("PUBLIC_HOST", fleet.name()).env("PASSWORD", PASSWORD);
        python
    };
    run(&mut python("website.py")).await.ok();
    let flags = format!("--bind {} --threads 4 --keep-alive 75", Server::address(cdn));
    Server::start(cdn, &mut python(&format!("-m gunicorn {flags} --access-logfile - website")))
        .await
}

fn https(host: &str) -> String {
    format!("https://{host}:{}", Cdn::HTTPS)
}

async fn heading(browser: &mut Browser, url: &str) -> String {
    browser.load(url).await;
    browser.text("h1").await
}

async fn is_logged_out(browser: &mut Browser, site: &str) {
    for page in ["/", "/account/"].map(|path| format!("{site}{path}")) {
        assert_eq!(heading(browser, &page).await, "Hello, stranger", "{page}");
    }
    for path in ["/admin/", USER_FORM] {
        browser.load(&format!("{site}{path}")).await;
        assert_eq!(browser.eval("location.href").await, format!("{site}/admin/login/?next={path}"));
        assert!(browser.text("#login-form").await.contains("Password"), "{site}{path}");
    }
}

async fn is_logged_out_at_every_edge(browser: &mut Browser, fleet: &Fleet) {
    for host in EDGES.map(|edge| fleet.name_of(edge)).into_iter().chain([fleet.name()]) {
        is_logged_out(browser, &https(&host)).await;
    }
}

#[tokio::test]
#[ignore = "needs chromium, gunicorn and python3-django"]
async fn an_editor_works_in_the_admin_and_a_stranger_sees_none_of_it() {
    let mut fleet = Fleet::describe("www");
    let (django, trust, site) =
        (django(&fleet).await, fleet.cdn.certify("www", "").chromium_flag, https(&fleet.name()));
    fleet.cdn.replace("[peering]", "[peering]\nstore_after = 1");
    fleet.start(&django.url(), &format!("public_url = \"{site}\"\n{OVERRIDES}")).await;
    let browser = async |name: &str| {
        Browser::start(&fleet.hosts, &[trust.clone(), format!("--user-agent={name}")]).await
    };
    let (mut editor, mut stranger) = (browser("editor").await, browser("stranger").await);

    assert_eq!(heading(&mut editor, &site).await, "Hello, stranger");
    assert_eq!(editor.eval("document.links[0].href").await, format!("{site}/admin"));
    editor.follow("a").await;
    editor.type_in("username", "editor").await;
    editor.type_in("password", PASSWORD).await;
    editor.follow("[type=submit]").await;
    assert_eq!(editor.eval("location.href").await, format!("{site}/admin/"));
    assert!(editor.text("#user-tools").await.contains("Ada"));
    for path in ["/", "/account/"] {
        assert_eq!(heading(&mut editor, &format!("{site}{path}")).await, "Hello, Ada", "{path}");
    }
    editor.load(&format!("{site}{USER_FORM}")).await;
    is_logged_out_at_every_edge(&mut stranger, &fleet).await;

    editor.type_in("first_name", "Grace").await;
    editor.follow("[name=_save]").await;
    assert!(editor.text(".messagelist").await.contains("was changed successfully"));
    assert_eq!(editor.text(".field-first_name").await, "Grace");
    assert_eq!(heading(&mut editor, &format!("{site}/account/")).await, "Hello, Grace");
    is_logged_out_at_every_edge(&mut stranger, &fleet).await;

    editor.load(&format!("{site}/admin/")).await;
    editor.follow("#user-tools [href*=logout], #logout-form button").await;
    assert_eq!(editor.text("#content h1").await, "Logged out");
    is_logged_out(&mut editor, &site).await;
    assert!(editor.faults.is_empty(), "{:#?}", editor.faults);

    // The stranger came to the site's own name last, when the editor had brought each file to its edge.
    let is_static = |line: &Logged| line.target.starts_with("/static/");
    let came_last =
        |line: &Logged| line.is_from("stranger") && line.host.starts_with(&fleet.name());
    let last = fleet.logged(3, |line| is_static(line) && came_last(line)).await;
    assert!(last.iter().all(Logged::is_hit), "{last:#?}");
    let files = fleet.logged(20, is_static).await;
    assert!(files.iter().all(|line| line.status == 200), "{files:#?}");
    for path in BTreeSet::from_iter(files.iter().map(|line| &line.target)) {
        // Fonts are asked for with `Origin`, and the site has three names.
        let variants = if path.contains("/fonts/") { 1..=3 } else { 1..=1 };
        assert!(variants.contains(&django.times_sent(path).await), "{path}");
    }
}
