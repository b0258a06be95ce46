//! `waypost router` and `waypost edge`: the process around a node.

use std::io::IsTerminal;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::future::OptionFuture;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::command::ConfigFile;
use super::command::block_on;
use crate::config::Pod;
use crate::config::{Config, Log, LogFormat, Node};
use crate::fleet::Client;
use crate::node::configs::{self, Role, Start};
use crate::node::{Command, handover};
use crate::node::{Control, Remote};

pub const ROUTER_HELP: &str = "\
SIGHUP reloads, and SIGUSR2 restarts into the installed program without closing a socket.
SIGTERM leaves in good order, and a second one exits at once.

Example:
  waypost router -c /etc/waypost/cdn.toml --name ns1";
pub const EDGE_HELP: &str = "\
SIGHUP reloads, and SIGUSR2 restarts into the installed program without closing a socket.
SIGTERM tells the routers, serves on for the DNS TTL and finishes transfers; a second one exits at once.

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

#[derive(clap::Args)]
pub struct EdgeArgs {
    #[command(flatten)]
    node: Args,
    /// For an edge of a pool: which one, if there are several
    #[arg(long, env = "WAYPOST_POOL")]
    pool: Option<String>,
    /// For an edge of a pool: its pod's addresses
    #[arg(long, env = "WAYPOST_ADDRESS", value_delimiter = ',')]
    address: Vec<IpAddr>,
}

pub fn router(args: Args) -> anyhow::Result<()> {
    let own = args.file.load()?;
    start_logging(own.log);
    let name = args.choose("router", own.routers.iter().map(|it| &it.node).collect(), &own)?;
    serve(Start::new(own, Role::Router, &name)?, Role::Router)
}

pub fn edge(args: EdgeArgs) -> anyhow::Result<()> {
    let own = args.node.file.load()?;
    start_logging(own.log);
    let name = args.node.choose("edge", own.edges.iter().map(|it| &it.node).collect(), &own)?;
    let mut start = Start::new(own, Role::Edge, &name)?;
    let config = start.config();
    match config.edge_named(&name).filter(|_| start.lists_itself()) {
        Some(id) if !config[id].is_waypost() => bail!(
            "`{name}` has a `probe`, which marks a cache that is not Waypost; remove that key"
        ),
        None if !config.pools.is_empty() => start.pod = Some(block_on(args.find_pod(&start))?),
        _ => {}
    }
    serve(start, Role::Edge)
}

/// Runs an edge that has just joined.
pub fn joined_edge(own: Config, name: &str) -> anyhow::Result<()> {
    start_logging(own.log);
    serve(Start::new(own, Role::Edge, name)?, Role::Edge)
}

impl Args {
    fn choose(&self, role: &str, nodes: Vec<&Node>, config: &Config) -> anyhow::Result<String> {
        let (file, names) = (
            self.file.config.display(),
            nodes.iter().map(|node| node.name.as_str()).collect::<Vec<_>>(),
        );
        // Kubernetes names most machines in full, and a name in the config has no dot.
        let name =
            self.name.as_ref().and_then(|name| name.split('.').next()).map(str::to_ascii_lowercase);
        // A pool, or a bundle that the node has stored, may list it though the file does not.
        let may_be_elsewhere = |name: &str| {
            (role == "edge" && !config.pools.is_empty())
                || config.state_dir.join(name).join("configs/marks.json").exists()
        };
        match (name, &names[..]) {
            (Some(name), _) if names.contains(&&*name) || may_be_elsewhere(&name) => Ok(name),
            (_, []) => bail!("{file} lists no {role}; add one under [[{role}]]"),
            (None, [only]) => Ok(only.to_string()),
            (None, _) => bail!("say with --name which {role} this is: {}", names.join(", ")),
            (Some(name), _) => {
                bail!("{file} has no {role} named {name:?}; it has {}", names.join(", "))
            }
        }
    }
}

impl EdgeArgs {
    /// Without `--address`, it waits until a router has the pod in a pool.
    async fn find_pod(&self, start: &Start) -> anyhow::Result<(String, Pod)> {
        let config = start.config();
        let pools: Vec<_> = config
            .pools
            .iter()
            .map(|it| it.template.name.to_string())
            .filter(|it| self.pool.as_ref().is_none_or(|pool| pool.eq_ignore_ascii_case(it)))
            .collect();
        match &pools[..] {
            [pool] if !self.address.is_empty() => {
                return Ok((pool.clone(), Pod { addresses: self.address.clone(), is_ready: true }));
            }
            [_, ..] if self.address.is_empty() => tracing::info!(
                "waiting until a router finds {} in a pool; --address spares that",
                start.name
            ),
            _ => bail!("say with --pool which of the config's pools this edge is in"),
        }
        let client = Client::new(&start.identity()?)?;
        loop {
            let known = configs::listen(&config, &client)
                .await
                .pools()
                .cloned()
                .unwrap_or_else(|| start.archive.marks().pools);
            if let Some((pool, pod)) =
                pools.iter().find_map(|pool| Some((pool, known.get(pool)?.get(&*start.name)?)))
            {
                return Ok((pool.clone(), Pod { is_ready: true, ..pod.clone() }));
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}

fn serve(start: Start, role: Role) -> anyhow::Result<()> {
    handover::begin();
    // Once the file has been replaced, the system no longer says where it was.
    let (config, program) = (start.config(), std::env::current_exe()?);
    let name = start.name.clone();
    let command = |verb| {
        let mut command = std::process::Command::new(&program);
        command.args([verb, "--name", &name, "-c"]).arg(&config.path);
        command
    };
    let mut successor = command(if role == Role::Router { "router" } else { "edge" });
    if let Some((pool, pod)) = &start.pod {
        successor
            .args(["--pool", pool])
            .args(pod.addresses.iter().map(|address| format!("--address={address}")));
    }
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
            result = obey_signals(remote, || command("check")) => result.map(|()| Command::Stop),
            result = async { if role == Role::Router { crate::router::run(start, control).await } else { crate::edge::run(start, control).await } } => result,
        }
    });
    runtime.shutdown_timeout(LAST_WRITES);
    match result? {
        Command::Upgrade => Err(handover::exec(successor))
            .with_context(|| format!("cannot run {}", program.display())),
        _ => Ok(()),
    }
}

/// `check` is how the program that is now installed says whether it could run this node.
async fn obey_signals(
    remote: Remote,
    check: impl Fn() -> std::process::Command,
) -> anyhow::Result<()> {
    let mut upgrade = signal(SignalKind::user_defined2())?;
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
            _ = upgrade.recv(), if remote.is_some() => {
                let mut check = check();
                match tokio::task::spawn_blocking(move || handover::without(&mut check).output()).await? {
                    Ok(output) if output.status.success() => {
                        tracing::info!("handing over to the program that is now installed");
                        OptionFuture::from(remote.as_ref().map(Remote::upgrade)).await;
                    }
                    Ok(output) => tracing::error!("not upgrading, since the new program refuses: {}", String::from_utf8_lossy(&output.stderr).trim()),
                    Err(error) => tracing::error!("not upgrading, since the new program does not run: {error}"),
                }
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
