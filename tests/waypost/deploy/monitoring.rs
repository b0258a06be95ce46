use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;

use super::{project, read};
use crate::support::{Cdn, Fetch, Origin, Process, eventually, run};

#[tokio::test]
#[ignore = "needs promtool"]
async fn the_scrape_config_is_valid_and_every_alert_fires_in_its_test() {
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        let mut promtool = Command::new("promtool");
        run(promtool.args(arguments).current_dir(project("deploy/prometheus"))).await.ok();
    }
    let cases = read("deploy/prometheus/alerts.test.yml");
    let rules = read("deploy/prometheus/alerts.yml");
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(cases.contains(&format!("alertname=\"{alert}\"")), "{alert} has no test");
    }
}

#[tokio::test]
#[ignore = "needs prometheus"]
async fn a_real_fleet_has_every_series_that_the_dashboard_and_the_alerts_ask_for() {
    let origin = Origin::echo().await;
    let cdn = fleet(&origin).await;
    let prometheus = Prometheus::scraping(&cdn).await;

    let dashboard: Value = serde_json::from_str(&read("deploy/grafana/dashboard.json")).unwrap();
    let targets = items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"]));
    let panels = targets.map(|target| {
        let query = target["expr"].as_str().unwrap();
        query.replace("$__rate_interval", "1m").replace("$service", ".+")
    });
    let panels: Vec<_> = panels.collect();

    let groups = &prometheus.ask("rules", "").await["groups"];
    let rules = items(groups).flat_map(|group| items(&group["rules"]));
    let alerts: Vec<_> =
        rules.flat_map(|rule| selectors(rule["query"].as_str().unwrap())).collect();
    assert!(panels.len() > 20 && alerts.len() > 20);

    for query in panels.iter().chain(&alerts) {
        eventually(&format!("{query} has a result"), async || {
            items(&prometheus.ask("query", query).await["result"]).count() > 0
        })
        .await;
    }
}

/// The nodes that the scrape config lists, after one request each.
async fn fleet(origin: &Origin) -> Cdn {
    let mut cdn = Cdn::new();
    let made = rcgen::generate_simple_self_signed(["*.web.cdn.test".into()]).unwrap();
    cdn.write("web.key", made.signing_key.serialize_pem());
    cdn.write("web.pem", made.cert.pem());
    cdn.tables("[tls]\ncertificates = [{ cert = 'web.pem', key = 'web.key' }]");
    cdn.router("ns1", "").router("ns2", "").region("eu", "").service("web", &origin.url(), "");
    cdn.edge("edge1", "eu", "capacity = 1000").edge("edge2", "eu", "capacity = 1000");
    cdn.start_all().await;
    for node in ["ns1", "ns2", "edge1", "edge2"] {
        cdn.fetch(node, "web", "/").send().await;
    }
    cdn
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Each metric in a query, with its label matchers. An alert on a misspelt one would never fire.
fn selectors(query: &str) -> Vec<String> {
    let starts = query.match_indices("waypost_").chain(query.match_indices("up{"));
    let starts = starts.filter(|&(at, _)| !query[..at].ends_with('_'));
    let selector = |(at, _)| {
        let rest: &str = &query[at..];
        let after = rest.trim_start_matches(|c: char| c.is_ascii_lowercase() || c == '_');
        let after = if after.starts_with('{') { after.split_once('}').unwrap().1 } else { after };
        rest[..rest.len() - after.len()].to_string()
    };
    starts.map(selector).collect()
}

struct Prometheus {
    address: SocketAddr,
    _process: Process,
}

impl Prometheus {
    /// With the sample config, changed only in its addresses and its pace.
    async fn scraping(cdn: &Cdn) -> Self {
        let own_address = |line: &str| match line.split_once("instance: ") {
            Some((_, rest)) => {
                let node = rest.split(' ').next().unwrap();
                let sample = line.split('"').nth(1).unwrap();
                line.replace(sample, &cdn.address(node, Cdn::ADMIN).to_string()) + "\n"
            }
            None => line.replace("15s", "1s") + "\n",
        };
        let config = read("deploy/prometheus/prometheus.yml");
        let config: String = config.lines().map(own_address).collect();
        let targets = config.matches("targets:").count();
        assert_eq!(config.matches("targets: [\"127.").count(), targets, "all are on loopback");
        cdn.write("prometheus.yml", config);
        cdn.write("alerts.yml", read("deploy/prometheus/alerts.yml"));

        let address = SocketAddr::from((cdn.network.host(200), 14_090));
        let mut command = Command::new("prometheus");
        command.current_dir(cdn.path("")).arg(format!("--web.listen-address={address}"));
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=prometheus"]);
        let _process = Process::spawn(&mut command, &cdn.path("prometheus.log"));
        let is_ready = async || {
            Fetch::new(address, "/-/ready").try_send().await.is_ok_and(|reply| reply.status == 200)
        };
        eventually("Prometheus is ready", is_ready).await;
        Self { address, _process }
    }

    async fn ask(&self, operation: &str, query: &str) -> Value {
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let path = format!("/api/v1/{operation}?query={escaped}");
        let mut answer = Fetch::new(self.address, &path).send().await.json();
        assert_eq!(answer["status"], "success", "{query}: {answer}");
        answer["data"].take()
    }
}
