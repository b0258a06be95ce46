use super::{ALWAYS_UP, NO_ORIGIN, edge_of};
use crate::support::{Cdn, get};

async fn cdn(routing: &str) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.tables(&format!("[routing]\n{routing}")).router("ns1", "");
    cdn.region("eu", "").region("us", "networks = [\"10.2.0.0/16\"]");
    cdn.edge("fra1", "eu", ALWAYS_UP).edge(
        "nyc1",
        "us",
        &format!("{ALWAYS_UP}\nports = {{ http = 80, https = 443 }}"),
    );
    cdn.service("web", NO_ORIGIN, "hostnames = [\"www.example.com\"]");
    cdn.start(&["ns1"]).await;
    cdn
}

const TRUSTING: &str = "trusted_proxies = [\"127.0.0.0/8\", \"10.9.0.0/24\"]";

#[tokio::test]
async fn raw_utf8_as_curl_sends_it_is_redirected_as_it_came() {
    let cdn = cdn("").await;
    let reply = cdn.fetch("ns1", "web", "/é?q=é").send().await;
    assert!(reply.headers["location"].as_bytes().ends_with("/é?q=é".as_bytes()));
}

#[tokio::test]
async fn path_and_query_are_kept_byte_for_byte_under_every_name() {
    let cdn = cdn("").await;
    let path = "/v.ism;x=1/a%2Fb//c?q=%20&q=2&format=json";
    for host in ["go.web.cdn.test", "GO.Web.cdn.test.:80", "a7.web.cdn.test", "www.example.com"] {
        let reply = cdn.fetch("ns1", "web", path).header("host", host).send().await;
        assert_eq!(reply.status, 302);
        assert_eq!(
            reply.header("location"),
            format!("http://fra1.web.cdn.test:{}{path}", Cdn::HTTP)
        );
        assert_eq!(reply.header("cache-control"), "no-store");
        assert_eq!(reply.header("access-control-allow-origin"), "*");
    }
    let by_path = get(&format!("http://{}/web{path}", cdn.address("ns1", Cdn::HTTP))).send().await;
    assert_eq!(
        by_path.header("location"),
        format!("http://{}/web{path}", cdn.address("fra1", Cdn::HTTP))
    );

    let metrics = cdn.metrics("ns1").await;
    let labels = [("service", "web"), ("region", "eu"), ("edge", "fra1"), ("via", "http")];
    assert_eq!(metrics.sum("waypost_decisions_total", &labels), 5.0);
    assert_eq!(metrics.sum("waypost_redirect_responses_total", &[("code", "302")]), 5.0);
}

#[tokio::test]
async fn head_has_the_headers_of_get_and_other_methods_get_307() {
    let cdn = cdn("").await;
    let ask = async |method| cdn.fetch("ns1", "web", "/a").method(method).send().await;
    let (mut get, mut head) = (ask("GET").await, ask("HEAD").await);
    assert!(get.headers.remove("date").is_some() && head.headers.remove("date").is_some());
    assert_eq!((head.status, &head.headers), (302, &get.headers));
    assert_eq!(head.header("content-length"), "0");
    for method in ["POST", "PUT", "DELETE", "OPTIONS"] {
        assert_eq!(ask(method).await.status, 307, "{method}");
    }
}

#[tokio::test]
async fn a_player_in_a_browser_gets_the_ranked_urls() {
    let cdn = cdn("").await;
    let preflight = cdn
        .fetch("ns1", "web", "/a")
        .method("OPTIONS")
        .header("access-control-request-method", "GET");
    let preflight =
        preflight.header("access-control-request-headers", "x-waypost-format").send().await;
    assert_eq!(preflight.status, 204);
    assert_eq!(preflight.header("access-control-allow-headers"), "x-waypost-format");

    let reply = cdn.fetch("ns1", "web", "/a").header("x-waypost-format", "json").send().await;
    let urls = [&format!("http://fra1.web.cdn.test:{}/a", Cdn::HTTP), "http://nyc1.web.cdn.test/a"];
    assert_eq!((reply.status, reply.json()), (200, serde_json::json!({ "urls": urls })));
}

#[tokio::test]
async fn an_unknown_service_gets_404_and_a_drained_fleet_503() {
    let cdn = cdn("").await;
    assert_eq!(cdn.fetch("ns1", "other", "/a").send().await.status, 404);
    assert_eq!(
        cdn.fetch("ns1", "web", "/web/a").header("host", "example.org").send().await.status,
        404
    );
    for edge in ["fra1", "nyc1"] {
        cdn.command(&["drain", edge]).await.ok();
    }
    assert_eq!(cdn.fetch("ns1", "web", "/a").send().await.status, 503);
}

#[tokio::test]
async fn forwarding_headers_count_only_from_a_trusted_proxy() {
    let ask = async |cdn: &Cdn, forwarded_for| {
        let request = cdn.fetch("ns1", "web", "/a").header("x-forwarded-for", forwarded_for);
        request.header("x-forwarded-proto", "https").send().await
    };
    let ignored = ask(&cdn("").await, "10.2.0.1").await;
    assert!(ignored.header("location").starts_with("http://fra1."));

    let trusting = cdn(TRUSTING).await;
    let honoured = ask(&trusting, "10.1.0.1, 10.2.0.1, 10.9.0.5").await;
    assert_eq!(honoured.header("location"), "https://nyc1.web.cdn.test/a");
    assert_eq!(edge_of(&ask(&trusting, "10.2.0.1, 10.1.0.1").await), "fra1");
}

#[tokio::test]
async fn an_ignored_parameter_does_not_move_a_url() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").region("eu", "").service("web", NO_ORIGIN, "ignore_query = [\"utm_*\"]");
    for edge in ["e1", "e2", "e3", "e4"] {
        cdn.edge(edge, "eu", ALWAYS_UP);
    }
    cdn.start(&["ns1"]).await;
    let plain = edge_of(&cdn.fetch("ns1", "web", "/a").send().await);
    for visitor in 0..20 {
        let reply = cdn.fetch("ns1", "web", &format!("/a?utm_id={visitor}")).send().await;
        assert_eq!(edge_of(&reply), plain);
        assert!(reply.header("location").ends_with(&format!("?utm_id={visitor}")));
    }
}
