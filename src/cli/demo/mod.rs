//! `waypost demo`: a whole CDN in this process, on loopback.

mod args;
mod crowd;
mod fleet;
mod origin;

use std::io::BufRead;
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tracing::Level;

use super::command::block_on;
use super::output::print;
use super::serve::{raise_open_files, start_logging};
use crate::config::{Log, LogFormat};
pub use args::Args;
use crowd::Crowd;
use fleet::Fleet;

const ORDERS: &str = "\
Type an order here, and watch the status page:
  crowd       start a flash crowd on one URL, or send it home
  stop eu1    kill an edge (eu1, eu2, us1, us2)
  start eu1   bring it back
Ctrl-C stops the demo.";

pub fn run(args: Args) -> anyhow::Result<()> {
    start_logging(Log { level: Level::WARN, format: LogFormat::Text });
    raise_open_files();
    block_on(async {
        let mut stops = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()]
            .map(signal)
            .into_iter()
            .collect::<Result<Vec<_>, _>>()?;
        let stopped =
            futures_util::future::select_all(stops.iter_mut().map(|stop| Box::pin(stop.recv())));
        let origin = match &args.origin {
            Some(origin) => origin.to_string(),
            None => origin::start().await?,
        };
        let mut fleet = Fleet::start(&args, &origin).await?;
        print(welcome(&args, &fleet))?;
        tokio::select! {
            _ = stopped => Ok(print("\nStopped.")?),
            result = take_orders(&args, &mut fleet) => result,
        }
    })
}

async fn take_orders(args: &Args, fleet: &mut Fleet) -> anyhow::Result<()> {
    let mut lines = typed_lines();
    let mut crowd = None;
    while let Some(line) = lines.recv().await {
        let said = match line.to_ascii_lowercase().split_whitespace().collect::<Vec<_>>()[..] {
            [] => continue,
            ["crowd"] if crowd.take().is_some() => Ok("The crowd has left.".into()),
            ["crowd"] if args.origin.is_some() => {
                Ok("The crowd would reach your origin, so it runs only without --origin.".into())
            }
            ["crowd"] => {
                crowd = Some(Crowd::start(args.http_port));
                Ok("A crowd gathers for /launch.bin. Type `crowd` again to end it.".into())
            }
            ["stop", name] => fleet.stop_edge(name).map(|()| format!("{name} is dead.")),
            ["start", name] => fleet.start_edge(name).await.map(|()| format!("{name} is back.")),
            _ => Ok(ORDERS.into()),
        };
        print(said.unwrap_or_else(|error| format!("{error:#}")))?;
    }
    std::future::pending().await
}

fn typed_lines() -> mpsc::Receiver<String> {
    let (sender, lines) = mpsc::channel(1);
    std::thread::spawn(move || {
        // In a shell's background, reading the terminal would otherwise suspend the whole demo.
        let _ = SigSet::from(Signal::SIGTTIN).thread_block();
        for line in std::io::stdin().lock().lines() {
            match line.map(|line| sender.blocking_send(line)) {
                Ok(Ok(())) => {}
                Ok(Err(_)) => return,
                Err(_) => std::thread::sleep(Duration::from_secs(1)),
            }
        }
    });
    lines
}

fn welcome(args: &Args, fleet: &Fleet) -> String {
    let Args { dns_port, http_port, admin_port, .. } = args;
    let path = if args.origin.is_some() { "" } else { "hello.txt" };
    let url = format!("http://127.0.0.1:{http_port}/demo/{path}");
    let program = std::env::args_os().next().unwrap_or_default();
    format!(
        "\
Waypost is running: a router, and two edges in each of the regions eu and us.

Ask DNS, from each region:
  dig @127.0.0.1 -p {dns_port} a1.demo.cdn.test +short
  dig @127.0.0.1 -p {dns_port} a1.demo.cdn.test +short +subnet=10.2.0.0/24

Follow the redirect twice. Cache-Status shows a miss, then a hit:
  curl -iL {url}

Come from us, whose edge fills from its peer in eu and not from the origin:
  curl -iL -H 'X-Forwarded-For: 10.2.0.1' {url}

Look inside:
  http://127.0.0.1:{admin_port}/   (the status page)
  curl http://127.0.0.1:{admin_port}/metrics
  {} explain -c {} {url}

{ORDERS}",
        program.to_string_lossy(),
        fleet.config().path.display(),
    )
}
