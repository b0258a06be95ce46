//! Somebody who runs the commands from a folder of their own.

use std::path::PathBuf;
use std::process::Command;

use crate::support::{Cdn, Origin, Output, eventually, run, waypost};

pub struct Operator {
    pub folder: PathBuf,
}

/// Two routers and two edges, not started, with the service `web`.
pub fn fleet(origin: &Origin) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.tables("[routing]\nttl = 1").router("ns1", "").router("ns2", "").region("eu", "");
    cdn.edge("e1", "eu", "").edge("e2", "eu", "").service("web", &origin.url(), "");
    cdn
}

impl Operator {
    pub fn new(cdn: &Cdn, name: &str) -> Self {
        let folder = cdn.path(name);
        std::fs::create_dir(&folder).unwrap();
        std::fs::copy(cdn.config(), folder.join("cdn.toml")).unwrap();
        std::fs::copy(cdn.path("fleet.secret"), folder.join("fleet.secret")).unwrap();
        Self { folder }
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.join(name)).unwrap()
    }

    pub fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        std::fs::write(self.folder.join(name), text).unwrap();
    }

    pub fn edit(&self, edit: impl FnOnce(String) -> String) {
        self.write("cdn.toml", edit(self.read("cdn.toml")));
    }

    pub fn add_service(&self, name: &str, origin: &Origin, keys: &str) {
        self.edit(|text| {
            format!("{text}\n[[service]]\nname = '{name}'\norigin = '{}'\n{keys}\n", origin.url())
        });
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = waypost();
        command.args(line.split(' ')).current_dir(&self.folder);
        command
    }

    pub async fn run(&self, line: &str) -> Output {
        run(&mut self.command(line)).await
    }

    pub async fn apply(&self) -> Output {
        self.run("apply --yes --watch 200ms").await
    }

    /// Waits until `status` is content, and `nodes` nodes run that config.
    pub async fn sees(&self, nodes: usize, config: &str) {
        let is_so = async || {
            let status = self.run("status").await;
            status.code == Some(0) && status.stdout.matches(&format!(" {config} ")).count() == nodes
        };
        eventually(&format!("{nodes} nodes run {config}"), is_so).await;
    }
}

#[track_caller]
pub fn assert_refused(output: Output, reason: &str) {
    assert!(output.code == Some(1) && output.stderr.contains(reason), "{output:?}");
}

pub async fn serves(cdn: &Cdn, edge: &str, service: &str) -> bool {
    cdn.fetch(edge, service, "/a").send().await.status == 200
}
