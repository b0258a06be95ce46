//! A router and two edges with one service, and outside programs that find them by name.

use std::net::IpAddr;
use std::process::Command;

use serde::Deserialize;

use crate::support::dns::Question;
use crate::support::{Cdn, ZONE, eventually};

pub const EDGES: [&str; 2] = ["e1", "e2"];

/// Run in a mount namespace, where it hides the machine's own names from one program.
const WITH_OWN_HOSTS: &str = r#"mount --bind "$HOME/hosts" /etc/hosts &&
    mount --bind "$HOME/nsswitch.conf" /etc/nsswitch.conf && exec "$@""#;

pub struct Fleet {
    pub cdn: Cdn,
    /// The service's names, each with the first address that the router gives for it.
    pub hosts: Vec<(String, IpAddr)>,
    service: &'static str,
}

/// A line of an edge's access log.
#[derive(Debug, Deserialize)]
pub struct Logged {
    pub method: String,
    pub host: String,
    pub target: String,
    pub status: u16,
    pub cache: String,
    pub user_agent: Option<String>,
}

impl Logged {
    pub fn is_hit(&self) -> bool {
        self.cache == "memory" || self.cache == "disk"
    }

    pub fn is_from(&self, user_agent: &str) -> bool {
        self.user_agent.as_deref() == Some(user_agent)
    }
}

impl Fleet {
    /// Starts nothing, so that the origin can first take an address and a folder from it.
    pub fn describe(service: &'static str) -> Self {
        let mut cdn = Cdn::new();
        // On a busy machine a peer must not be given up for slow: tests count the origin's requests.
        cdn.tables("[routing]\nwarm_up = \"0s\"\n[peering]\ntimeout = \"30s\"");
        cdn.region("eu", "").router("ns1", "");
        for edge in EDGES {
            let log = format!("access_log = {{ path = \"{edge}.access\", format = \"json\" }}");
            cdn.edge(edge, "eu", &log);
        }
        Self { cdn, hosts: Vec::new(), service }
    }

    pub async fn start(&mut self, origin: &str, service_keys: &str) {
        self.cdn.service(self.service, origin, service_keys).start_all().await;
        let ask = async |name: &str| {
            self.cdn.ask("ns1", &Question::a(&format!("{name}."))).await.addresses()
        };
        let offers_both = async || ask(&self.name()).await.len() == EDGES.len();
        eventually("the router offers both edges", offers_both).await;
        let mut hosts = Vec::new();
        for name in [self.name(), self.name_of("go"), self.name_of("e1"), self.name_of("e2")] {
            let address = ask(&name).await[0];
            hosts.push((name, address));
        }
        let lines: String = hosts.iter().map(|(name, ip)| format!("{ip} {name}\n")).collect();
        self.cdn.write("hosts", lines);
        self.cdn.write("nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\n");
        self.hosts = hosts;
    }

    /// The name that the router steers by DNS.
    pub fn name(&self) -> String {
        format!("{}.{ZONE}", self.service)
    }

    /// The service's name for an edge, or with `go` for the redirect.
    pub fn name_of(&self, label: &str) -> String {
        format!("{label}.{}", self.name())
    }

    pub fn url_of(&self, label: &str) -> String {
        format!("http://{}:{}", self.name_of(label), Cdn::HTTP)
    }

    /// A program that works in the fleet's folder, knows no proxy, and resolves only `hosts`.
    /// `line` is split at white space.
    pub fn program(&self, line: &str) -> Command {
        with_own_hosts(&self.cdn, line)
    }

    /// The requests that `wanted` picks from both edges' logs, once there are at least `count`.
    pub async fn logged(&self, count: usize, wanted: impl Fn(&Logged) -> bool) -> Vec<Logged> {
        let mut found = Vec::new();
        eventually(&format!("the edges have logged {count} such requests"), async || {
            found = EDGES.iter().flat_map(|edge| self.log(edge)).filter(&wanted).collect();
            found.len() >= count
        })
        .await;
        found
    }

    fn log(&self, edge: &str) -> Vec<Logged> {
        let text = std::fs::read_to_string(self.cdn.path(&format!("{edge}.access"))).unwrap();
        let whole_lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole_lines.map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// As [`Fleet::program`], with the files `hosts` and `nsswitch.conf` of the config's folder.
pub fn with_own_hosts(cdn: &Cdn, line: &str) -> Command {
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", WITH_OWN_HOSTS, "sh"]);
    command.args(line.split_whitespace()).current_dir(cdn.path(""));
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
    command.env("HOME", cdn.path("")).env("TMPDIR", cdn.path(""));
    command
}
