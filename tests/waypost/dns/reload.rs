use std::cell::Cell;

use super::*;

#[tokio::test]
async fn a_reload_swaps_config_and_zone_together_and_loses_no_query() {
    // Each service exists only with the zone that points at it, so a mixed state has no answer.
    let mut cdn = fleet_with_zone("www CNAME v0");
    cdn.service("v0", ORIGIN, "");
    let server = start(&mut cdn).await;
    let done = Cell::new(false);
    let reload = async {
        for version in 1..=10 {
            write_zone(&cdn, &format!("www CNAME v{version}"));
            cdn.replace(&format!("\"v{}\"", version - 1), &format!("\"v{version}\""));
            assert!(cdn.reload("ns1").await);
        }
        done.set(true);
    };
    let ask = async {
        let (udp, question) = (Udp::connect(server).await, Question::a("www"));
        let mut tcp = tokio::net::TcpStream::connect(server).await.unwrap();
        while !done.get() {
            for _ in 0..16 {
                udp.send(&question.bytes()).await;
            }
            for _ in 0..16 {
                assert_eq!(udp.receive().await.shape(), "CNAME A A||");
            }
            assert_eq!(question.over(&mut tcp).await.shape(), "CNAME A A||");
        }
    };
    tokio::join!(reload, ask);
    let last = Question::a("www").udp(server).await;
    assert_eq!(last.answers[0].data.to_string(), "v10.cdn.test.");
}

#[tokio::test]
async fn a_bad_file_leaves_all_of_the_old_state_serving() {
    let mut cdn = fleet_with_zone("old CNAME static");
    cdn.tables("[routing]\ncoverage_zones = \"czf.json\"");
    let zones =
        |name| format!(r#"{{"coverageZones": {{"{name}": {{"network": ["11.0.0.0/8"]}}}}}}"#);
    cdn.write("czf.json", zones("us"));
    let server = start(&mut cdn).await;
    let ask = async |name| Question::a(name).subnet("11.1.1.0/24").udp(server).await;
    let succeeded =
        async || cdn.metrics("ns1").await.sum("waypost_config_last_reload_successful", &[]);

    for (records, map, cause) in
        [("new CNAME", zones("eu"), "zone:5: "), ("new CNAME static", "{".into(), "czf.json")]
    {
        write_zone(&cdn, records);
        cdn.write("czf.json", map);
        assert!(!cdn.reload("ns1").await);
        assert!(cdn.log("ns1").contains(cause));
        assert_eq!((region(&cdn, &ask("old").await), succeeded().await), ("us", 0.0));
    }
    cdn.write("czf.json", zones("eu"));
    assert!(cdn.reload("ns1").await);
    assert_eq!((region(&cdn, &ask("new").await), succeeded().await), ("eu", 1.0));
}
