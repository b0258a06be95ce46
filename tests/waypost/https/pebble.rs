//! Pebble, a small ACME CA, on the test's own network.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::json;
use tokio::net::TcpStream;

use crate::support::{Cdn, Process, eventually, run};

pub struct Pebble {
    /// The root of what it issues, in PEM.
    pub root: String,
    _process: Process,
}

impl Pebble {
    /// It asks only `resolver`. Adds itself to the config as `[tls.acme]`.
    pub async fn start(cdn: &mut Cdn, resolver: SocketAddr) -> Self {
        let host = cdn.network.host(240);
        let own = rcgen::generate_simple_self_signed([host.to_string()]).unwrap();
        let certificate = cdn.write("pebble.pem", own.cert.pem());
        let settings = json!({ "pebble": {
            "listenAddress": format!("{host}:14000"),
            "managementListenAddress": format!("{host}:14001"),
            "certificate": certificate,
            "privateKey": cdn.write("pebble.key", own.signing_key.serialize_pem()),
        }});
        let mut command = Command::new("pebble");
        command.arg("-config").arg(cdn.write("pebble.json", settings.to_string()));
        command.args(["-dnsserver", &resolver.to_string()]);
        command.envs([
            ("PEBBLE_VA_NOSLEEP", "1"),
            ("PEBBLE_WFE_NONCEREJECT", "0"),
            ("PEBBLE_AUTHZREUSE", "0"),
        ]);
        let _process = Process::spawn(&mut command, &cdn.path("pebble.log"));
        for port in [14000, 14001] {
            eventually("pebble listens", async || TcpStream::connect((host, port)).await.is_ok())
                .await;
        }

        cdn.tables(&format!(
            "[tls.acme]\ndirectory = \"https://{host}:14000/dir\"\nca_file = \"pebble.pem\"\nemail = \"ops@cdn.test\""
        ));
        let mut curl = Command::new("curl");
        curl.args(["-sSf", "--noproxy", "*", &format!("https://{host}:14001/roots/0"), "--cacert"])
            .arg(certificate);
        Self { root: run(&mut curl).await.ok(), _process }
    }
}
