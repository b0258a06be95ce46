//! Unbound, below a root and a parent zone of the test's own.
//!
//! A referral names no port, so every name server here takes port 53 of its loopback address.
//! That needs root, or a namespace: `unshare -rn sh -c 'ip link set lo up && cargo test ...'`.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use tokio::net::TcpStream;

use super::dns::{Answer, Question};
use super::{Cdn, Process, ZONE, eventually};

const RECURSION_DESIRED: u16 = 0x0100;

pub struct Resolver {
    pub address: SocketAddr,
    _unbound: Process,
    _zones_above: [Cdn; 2],
}

impl Resolver {
    /// The keys that a router needs for the resolver to reach it.
    pub const ROUTER_KEYS: &str = "ports = { dns = 53 }";

    /// Delegates the zone of `cdn` by the records that `waypost check` prints.
    pub async fn start(cdn: &Cdn) -> Self {
        let printed = cdn.command(&["check"]).await.ok();
        let records: Vec<_> =
            printed.lines().map(str::trim).filter(|l| l.contains(" IN ")).collect();
        let parent = serve("test.", &records.join("\n")).await;
        let root = serve(".", &format!("test. NS ns.test.\nns.test. A {}", parent.ip("ns"))).await;

        let ip = root.network.host(200);
        let hints = root.write("hints", format!(". 3600 NS ns.\nns. 3600 A {}\n", root.ip("ns")));
        let config = root.write("unbound.conf", settings(ip, &hints.to_string_lossy()));
        let mut command = Command::new("unbound");
        let mut unbound = Process::spawn(command.arg("-dc").arg(config), &root.path("unbound.log"));
        let address = SocketAddr::from((ip, Cdn::DNS));
        eventually("Unbound listens", async || {
            assert!(unbound.is_running(), "Unbound exited");
            TcpStream::connect(address).await.is_ok()
        })
        .await;
        Self { address, _unbound: unbound, _zones_above: [root, parent] }
    }

    pub async fn ask(&self, question: Question) -> Answer {
        Question { flags: RECURSION_DESIRED, ..question }.tcp(self.address).await
    }
}

/// Runs a name server for `zone` that has `records` beside its own.
async fn serve(zone: &str, records: &str) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.replace(ZONE, zone).top("zone_file = \"zone\"").router("ns", Resolver::ROUTER_KEYS);
    let own =
        format!("$TTL 1h\n@ SOA ns hostmaster 1 2h 15m 2w 1m\n@ NS ns\nns A {}", cdn.ip("ns"));
    cdn.write("zone", format!("{own}\n{records}\n"));
    cdn.start_all().await;
    cdn
}

/// With its own hints and a loopback source address, it cannot reach the real root.
fn settings(ip: Ipv4Addr, hints: &str) -> String {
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
        module-config: "subnetcache iterator"
        send-client-subnet: 127.0.0.0/8
        client-subnet-always-forward: yes
        qname-minimisation: yes
        qname-minimisation-strict: yes
        use-caps-for-id: yes
        "#
    )
}
