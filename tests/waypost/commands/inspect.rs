use serde_json::Value;

use crate::router::edge_of;
use crate::support::{Cdn, Origin, eventually};

fn cdn(origin: &Origin) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").region("eu", "").region("us", "networks = [\"10.2.0.0/16\"]");
    cdn.edge("e1", "eu", "capacity = 1000").edge("e2", "eu", "").edge("u1", "us", "");
    cdn.service("web", &origin.url(), "");
    cdn
}

async fn json(cdn: &Cdn, arguments: &[&str]) -> Value {
    serde_json::from_str(&cdn.command(&[arguments, &["--json"]].concat()).await.stdout).unwrap()
}

#[tokio::test]
async fn explain_agrees_with_the_redirect_and_says_why_an_edge_was_skipped() {
    let origin = Origin::echo().await;
    let mut cdn = cdn(&origin);
    let explain = ["explain", "http://go.web.cdn.test/a"];
    let offline = json(&cdn, &explain).await;
    assert_eq!((&offline["router"], &offline["via"]), (&Value::Null, &"redirect".into()));
    let first = offline["edges"][0]["edge"].as_str().unwrap();

    cdn.start(&["e1", "e2", "u1", "ns1"]).await;
    eventually("the redirect agrees", async || {
        edge_of(&cdn.fetch("ns1", "web", "/a").send().await) == first
    })
    .await;
    cdn.command(&["drain", first]).await.ok();
    let live = json(&cdn, &explain).await;
    assert_eq!((&live["router"], &live["edges"][0]["verdict"]), (&"ns1".into(), &"drained".into()));
    assert_eq!(live["location"], cdn.fetch("ns1", "web", "/a").send().await.header("location"));

    let for_people = cdn.command(&["explain", "web.cdn.test", "--client", "10.2.3.4"]).await.ok();
    assert!(for_people.contains("10.2.0.0/16") && for_people.contains("DNS"), "{for_people}");
}

#[tokio::test]
async fn status_shows_health_and_hit_ratio_and_exits_with_3_while_a_node_is_down() {
    let origin = Origin::echo().await;
    let mut cdn = cdn(&origin);
    let nobody = cdn.command(&["status"]).await;
    assert_eq!(nobody.code, Some(1));
    assert!(nobody.stderr.contains("no router answered"));

    cdn.start_all().await;
    let has_ratio = async || {
        cdn.fetch("u1", "web", "/a").send().await;
        json(&cdn, &["status"]).await["edges"][2]["hit_ratio"].as_f64() > Some(0.5)
    };
    eventually("hits are counted", has_ratio).await;
    eventually("all is well", async || cdn.command(&["status"]).await.code == Some(0)).await;

    cdn.kill("e2");
    eventually("e2 is down", async || cdn.command(&["status"]).await.code == Some(3)).await;
    let table = cdn.command(&["status"]).await.stdout;
    assert!(table.lines().any(|line| line.starts_with("e2") && line.contains("down")), "{table}");
}
