//! The commands, the demo, and their output.

mod change;
mod check;
mod command;
mod demo;
mod explain;
mod init;
mod input;
mod operate;
mod output;
mod prefetch;
mod purge;
mod rollover;
mod routers;
mod serve;
mod simulate;
mod status;
mod urls;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use command::{Done, block_on};

/// A self-hosted CDN in one binary and one config file.
#[derive(Parser)]
#[command(
    name = "waypost",
    version,
    max_term_width = 100,
    after_help = "\
Start with `waypost demo`, then `waypost init`.

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 done but for some nodes or URLs."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Init(init::Args),
    Check(check::Args),
    /// Run a router: the zone's name server, and the HTTP redirect
    #[command(after_help = serve::ROUTER_HELP)]
    Router(serve::Args),
    /// Run an edge cache
    #[command(after_help = serve::EDGE_HELP)]
    Edge(serve::EdgeArgs),
    Status(status::Args),
    Apply(change::apply::Args),
    Rollback(change::rollback::Args),
    Pull(change::pull::Args),
    Invite(change::invite::Args),
    Join(change::join::Args),
    Remove(change::remove::Args),
    RotateSecret(change::rotate::Args),
    Explain(explain::Args),
    /// Take an edge or router out of service, on every router
    #[command(after_help = "Example:\n  waypost drain fra1")]
    Drain(operate::DrainArgs),
    /// Put a drained edge or router back in service
    #[command(after_help = "Example:\n  waypost undrain fra1")]
    Undrain(operate::DrainArgs),
    Purge(purge::Args),
    Prefetch(prefetch::Args),
    Simulate(Box<simulate::Args>),
    Shard(urls::ShardArgs),
    Sign(urls::SignArgs),
    Token(operate::TokenArgs),
    Rollover(rollover::Args),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  waypost completions bash > /etc/bash_completion.d/waypost")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the `waypost` command with this process's arguments.
pub fn main() -> ExitCode {
    crate::node::handover::take();
    match run(Cli::parse().command) {
        Ok(Done::Wholly) => ExitCode::SUCCESS,
        Ok(Done::Partly) => ExitCode::from(3),
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> anyhow::Result<Done> {
    match command {
        Command::Demo(args) => demo::run(args)?,
        Command::Init(args) => init::run(args)?,
        Command::Check(args) => check::run(args)?,
        Command::Router(args) => serve::router(args)?,
        Command::Edge(args) => serve::edge(args)?,
        Command::Status(args) => return block_on(status::run(args)),
        Command::Apply(args) => return block_on(change::apply::run(args)),
        Command::Rollback(args) => return block_on(change::rollback::run(args)),
        Command::Pull(args) => block_on(change::pull::run(args))?,
        Command::Invite(args) => block_on(change::invite::run(args))?,
        Command::Join(args) => change::join::run(args)?,
        Command::Remove(args) => return block_on(change::remove::run(args)),
        Command::RotateSecret(args) => return block_on(change::rotate::run(args)),
        Command::Explain(args) => block_on(explain::run(args))?,
        Command::Drain(args) => return block_on(operate::drain(args, true)),
        Command::Undrain(args) => return block_on(operate::drain(args, false)),
        Command::Purge(args) => return block_on(purge::run(args)),
        Command::Prefetch(args) => return block_on(prefetch::run(args)),
        Command::Simulate(args) => simulate::run(*args)?,
        Command::Shard(args) => urls::shard(args)?,
        Command::Sign(args) => urls::sign(args)?,
        Command::Rollover(args) => rollover::run(args)?,
        Command::Token(args) => operate::token(args)?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "waypost", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end())?;
        }
    }
    Ok(Done::Wholly)
}

/// As when the output goes to `head`.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
