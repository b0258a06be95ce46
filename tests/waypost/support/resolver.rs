//! A validating Unbound, below a signed root and parent zone of the test's own.
//!
//! A referral names no port, so every name server here takes port 53 of its loopback address.
//! That needs root, or a namespace: `unshare -rn sh -c 'ip link set lo up && cargo test ...'`.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use tokio::net::TcpStream;

use super::dns::{Answer, Question};
use super::run;
use super::{Cdn, Process, ZONE, eventually};

const RECURSION_DESIRED: u16 = 0x0100;

pub struct Resolver {
    pub address: SocketAddr,
    _unbound: Process,
    root: Cdn,
    parent: Cdn,
}

impl Resolver {
    /// The keys that a router needs for the resolver to reach it.
    pub const ROUTER_KEYS: &str = "ports = { dns = 53 }";

    /// Delegates the zone of `cdn` by the records that `waypost check` prints.
    pub async fn start(cdn: &Cdn) -> Self {
        Self::start_with(cdn, "").await
    }

    /// `more` goes at the end of its settings.
    pub async fn start_with(cdn: &Cdn, more: &str) -> Self {
        let parent = serve("test.", &delegation(cdn).await).await;
        let root = serve(".", &delegation(&parent).await).await;
        let digest = delegation(&root)
            .await
            .lines()
            .find_map(|line| Some(line.split_once(" IN DS ")?.1.to_owned()))
            .unwrap();
        root.write(
            "anchor",
            format!(
                "trust-anchors {{ . static-ds {}\"; }};",
                digest.replacen(" 13 2 ", " 13 2 \"", 1)
            ),
        );

        let ip = root.network.host(200);
        let hints = root.write("hints", format!(". 3600 NS ns.\nns. 3600 A {}\n", root.ip("ns")));
        let config =
            root.write("unbound.conf", settings(ip, &hints.to_string_lossy(), &digest) + more);
        let mut command = Command::new("unbound");
        let mut unbound = Process::spawn(command.arg("-dc").arg(config), &root.path("unbound.log"));
        let address = SocketAddr::from((ip, Cdn::DNS));
        eventually("Unbound listens", async || {
            assert!(unbound.is_running(), "Unbound exited");
            TcpStream::connect(address).await.is_ok()
        })
        .await;
        Self { address, _unbound: unbound, root, parent }
    }

    /// Puts what `waypost check` now prints in the parent.
    pub async fn delegate_again(&self, cdn: &Cdn) {
        write_zone(&self.parent, &delegation(cdn).await);
        self.parent.reload_all().await;
    }

    /// What BIND's validator says, with the resolver only fetching for it.
    pub async fn delv(&self, name: &str, kind: &str) -> String {
        let mut delv = Command::new("delv");
        delv.args([
            "+tcp",
            "+cd",
            &format!("@{}", self.address.ip()),
            "-p",
            &self.address.port().to_string(),
            name,
            kind,
            "-a",
        ])
        .arg(self.root.path("anchor"));
        run(&mut delv).await.stdout
    }

    pub async fn ask(&self, question: Question) -> Answer {
        Question { flags: RECURSION_DESIRED, ..question }.tcp(self.address).await
    }
}

async fn delegation(cdn: &Cdn) -> String {
    let printed = cdn.command(&["check"]).await.ok();
    printed.lines().filter(|line| line.contains(" IN ")).map(|line| format!("{line}\n")).collect()
}

/// Runs a signing name server for `zone` that has `records` beside its own.
async fn serve(zone: &str, records: &str) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.replace(ZONE, zone)
        .top("zone_file = \"zone\"")
        .tables("[dns]\ndnssec = true")
        .router("ns", Resolver::ROUTER_KEYS);
    write_zone(&cdn, records);
    cdn.start_all().await;
    cdn
}

/// With its own hints and a loopback source address, it cannot reach the real root.
fn settings(ip: Ipv4Addr, hints: &str, digest: &str) -> String {
    let port = Cdn::DNS;
    format!(
        r#"server:
        interface: {ip}@{port}
        outgoing-interface: {ip}
        root-hints: "{hints}"
        do-ip6: no
        do-not-query-localhost: no
        local-zone: "test." nodefault
        username: ""
        chroot: ""
        directory: ""
        pidfile: ""
        use-syslog: no
        module-config: "subnetcache validator iterator"
    trust-anchor: ". DS {digest}"
    trust-anchor-signaling: no
    val-log-level: 2
        send-client-subnet: 127.0.0.0/8
        client-subnet-always-forward: yes
        qname-minimisation: yes
        qname-minimisation-strict: yes
        use-caps-for-id: yes
        "#
    )
}

fn write_zone(cdn: &Cdn, records: &str) {
    cdn.write(
        "zone",
        format!(
            "$TTL 1h\n@ SOA ns hostmaster 1 2h 15m 2w 1m\n@ NS ns\nns A {}\n{records}\n",
            cdn.ip("ns")
        ),
    );
}
