use std::process::Command;

use super::*;

#[tokio::test]
async fn check_prints_the_records_for_the_parent() {
    let mut cdn = fleet();
    let printed = cdn.router("ns2", "").command(&["check"]).await.ok();
    for router in ["ns1", "ns2"] {
        assert!(printed.contains(&format!("cdn.test. 3600 IN NS {router}.cdn.test.")), "{printed}");
        assert!(printed.contains(&format!("{router}.cdn.test. 3600 IN A {}", cdn.ip(router))));
    }
}

#[tokio::test]
#[ignore = "needs unbound, curl and port 53"]
async fn unbound_resolves_the_delegated_zone_and_curl_fetches_through_it() {
    let origin = Origin::echo().await;
    let mut cdn = Cdn::new();
    cdn.top("zone_file = \"zone\"").router("ns1", Resolver::ROUTER_KEYS);
    cdn.region("eu", "").region("us", r#"networks = ["11.0.5.0/24"]"#);
    cdn.edge("eu1", "eu", "").edge("us1", "us", "").service("static", &origin.url(), "");
    write_zone(&cdn, "www.deep.down CNAME a7.static\n$GENERATE 1-100 many A 10.0.0.$");
    // The router last, so that no probe finds an edge missing.
    cdn.start(&["eu1", "us1"]).await;
    cdn.start_all().await;
    let resolver = Resolver::start(&cdn).await;

    // In this order, a scope that was too wide would answer the second from the first's copy.
    for (subnet, edge) in [("11.0.4.0/24", "eu1"), ("11.0.5.0/24", "us1"), ("11.0.6.0/24", "eu1")] {
        let expected = [IpAddr::from(cdn.ip(edge))];
        for name in ["static", "www.deep.down"] {
            let answer = resolver.ask(Question::a(name).subnet(subnet)).await;
            assert_eq!(answer.addresses(), expected, "{name} {subnet}");
        }
    }
    assert_eq!(resolver.ask(Question::a("many")).await.addresses().len(), 100);
    assert_eq!(resolver.ask(Question::a("x.static")).await.code(), ResponseCode::NXDomain);
    let https = resolver.ask(Question::new("a1.static", RecordType::HTTPS)).await;
    assert_eq!((https.code(), https.shape().as_str()), (ResponseCode::NoError, "|SOA|"));

    let mut curl = Command::new("curl");
    curl.args(["-q", "--silent", "--show-error", "--fail", "--location", "--noproxy", "*"]);
    for name in ["a1.static", "go.static", "eu1.static"] {
        let address = resolver.ask(Question::a(name)).await.addresses()[0];
        curl.arg("--resolve").arg(format!("{name}.{ZONE}:{}:{address}", Cdn::HTTP));
    }
    curl.args(["a1", "go"].map(|name| format!("http://{name}.static.{ZONE}:{}/{name}", Cdn::HTTP)));
    assert_eq!(run(&mut curl).await.ok(), "/a1/go");
}
