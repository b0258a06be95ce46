//! An outside program as the origin.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use tokio::net::TcpStream;

use crate::support::{Cdn, Process, eventually};

pub struct Server {
    address: SocketAddr,
    process: Process,
}

impl Server {
    /// Where the origin of `cdn` is to listen.
    pub fn address(cdn: &Cdn) -> SocketAddr {
        (cdn.network.host(200), 14_800).into()
    }

    pub async fn start(cdn: &Cdn, command: &mut Command) -> Self {
        Self::start_at(Self::address(cdn), &cdn.path("origin.log"), command).await
    }

    pub async fn start_at(address: SocketAddr, log: &Path, command: &mut Command) -> Self {
        let mut process = Process::spawn(command, log);
        eventually("the origin listens", async || {
            assert!(process.is_running(), "the origin exited");
            TcpStream::connect(address).await.is_ok()
        })
        .await;
        Self { address, process }
    }

    /// Serves the folder `www` as nginx does unless told otherwise: with validators and no lifetime.
    pub async fn nginx(cdn: &Cdn) -> Self {
        Self::nginx_as(cdn, "origin", Self::address(cdn), "").await
    }

    /// `more` goes in its `server` block.
    pub async fn nginx_as(cdn: &Cdn, name: &str, address: SocketAddr, more: &str) -> Self {
        std::fs::create_dir_all(cdn.path("www")).unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path nginx.tmp;"))
            .concat();
        let settings = format!(
            "daemon off; master_process off; pid {name}.pid; error_log stderr; events {{}}
             http {{ {temporary} access_log {name}.log; server {{ listen {address}; root www; {more} }} }}"
        );
        let mut nginx = Command::new("nginx");
        nginx
            .arg("-p")
            .arg(cdn.path(""))
            .arg("-c")
            .arg(cdn.write(&format!("{name}.conf"), settings));
        Self::start_at(address, &cdn.path(&format!("{name}.log")), &mut nginx).await
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// How often it has sent the body of `path`, by its log in the combined format.
    pub async fn times_sent(&self, path: &str) -> usize {
        let lines = ["200", "206"].map(|status| format!("\"GET {path} HTTP/1.1\" {status} "));
        let count = || lines.iter().map(|line| self.process.log().matches(line).count()).sum();
        eventually(&format!("the origin has sent {path}"), async || count() > 0).await;
        count()
    }
}
