//! `waypost router` and `waypost edge`: the process around a node.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::command::ConfigFile;
use crate::config::{Config, Log, LogFormat, Node};
use crate::node::{Control, Remote};

pub const ROUTER_HELP: &str = "\
SIGHUP reloads. SIGTERM leaves in good order, and a second one exits at once.

Example:
  waypost router -c /etc/waypost/cdn.toml --name ns1";
pub const EDGE_HELP: &str = "\
SIGHUP reloads. SIGTERM tells the routers, serves on for the DNS TTL and finishes transfers; a second one exits at once.

Example:
  waypost edge -c /etc/waypost/cdn.toml --name fra1";

/// For threads that are still writing to the disk when a node has stopped.
const LAST_WRITES: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
    /// This node's name in the config, or a host name that starts with it; not needed if it is the only one of its kind
    #[arg(long, env = "WAYPOST_NAME")]
    name: Option<String>,
}

pub fn router(args: Args) -> anyhow::Result<()> {
    let config = Arc::new(args.file.load()?);
    let nodes = config.router_ids().map(|id| (id, &config[id].node));
    let id = args.choose("router", nodes.collect())?;
    serve(&config, |control| crate::router::run(config.clone(), id, control))
}

pub fn edge(args: Args) -> anyhow::Result<()> {
    let config = Arc::new(args.file.load()?);
    let id = args.choose("edge", config.edge_ids().map(|id| (id, &config[id].node)).collect())?;
    if !config[id].is_waypost() {
        bail!(
            "`{}` has a `probe`, which marks a cache that is not Waypost; remove that key",
            config[id].name
        );
    }
    serve(&config, |control| crate::edge::run(config.clone(), id, control))
}

impl Args {
    fn choose<Id: Copy>(&self, role: &str, nodes: Vec<(Id, &Node)>) -> anyhow::Result<Id> {
        let file = self.file.config.display();
        let names =
            || nodes.iter().map(|(_, node)| node.name.as_str()).collect::<Vec<_>>().join(", ");
        match (&self.name, &nodes[..]) {
            (_, []) => bail!("{file} lists no {role}; add one under [[{role}]]"),
            (None, [(id, _)]) => Ok(*id),
            (None, _) => bail!("say with --name which {role} this is: {}", names()),
            (Some(name), _) => {
                // Kubernetes names most machines in full, and a name in the config has no dot.
                let name = name.split_once('.').map_or(&**name, |(label, _)| label);
                let found = nodes.iter().find(|(_, node)| node.name.eq_ignore_ascii_case(name));
                let missing = || format!("{file} has no {role} named {name:?}; it has {}", names());
                Ok(found.with_context(missing)?.0)
            }
        }
    }
}

fn serve<F>(config: &Config, node: impl FnOnce(Control) -> F) -> anyhow::Result<()>
where
    F: Future<Output = anyhow::Result<()>>,
{
    start_logging(config.log);
    let open_files = raise_open_files();
    if open_files < config.limits.connections as u64 {
        tracing::info!(
            "the system allows {open_files} open files, fewer than `limits.connections`"
        );
    }
    // With one core, a scheduler that hands work between threads only adds wake-ups.
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    let runtime = builder.enable_all().build()?;
    let result = runtime.block_on(async {
        let (control, remote) = Control::new();
        tokio::select! {
            // Handlers first, so that a signal during a slow start does not kill the process.
            biased;
            result = obey_signals(remote) => result,
            result = node(control) => result,
        }
    });
    runtime.shutdown_timeout(LAST_WRITES);
    result
}

async fn obey_signals(remote: Remote) -> anyhow::Result<()> {
    let mut reload = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut remote = Some(remote);
    loop {
        tokio::select! {
            _ = reload.recv() => {
                remote.iter().for_each(Remote::reload);
                continue;
            }
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        let Some(remote) = remote.take() else {
            tracing::warn!("exiting at once on a second signal");
            return Ok(());
        };
        tracing::info!("leaving; a second signal exits at once");
        remote.stop();
    }
}

pub fn start_logging(log: Log) {
    let filter = Targets::new().with_target("waypost", log.level).with_default(Level::ERROR);
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    // Its own report of a failed write would panic on the same closed stream.
    let lines = lines.log_internal_errors(false);
    let lines = match log.format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
}

/// The usual soft limit of 1,024 is for programs that use `select`. Returns the limit in force.
pub fn raise_open_files() -> u64 {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return u64::MAX };
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard)
}
