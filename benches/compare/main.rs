//! Waypost beside other servers on loopback, one core each. docs/performance.md has the method.

mod client;
mod dns;
mod features;
mod lab;
mod load;
mod mesh;
mod multiplexed;
#[path = "../../tests/waypost/support/network.rs"]
mod network;
mod process;
mod race;
mod report;
mod rows;
mod scenarios;
mod servers;
mod signing;
#[path = "../../tests/waypost/support/veth.rs"]
mod veth;
mod workloads;
mod xdp;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use lab::{Cores, Lab};
use rows::Hits;

#[derive(Parser, Clone)]
#[command(bin_name = "cargo bench --bench compare --")]
struct Options {
    /// What to measure [default: all but the soak, and xdp, which needs root]
    rows: Vec<Row>,
    /// The length of a round
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// Rounds for each server
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How many objects `objects` stores; `disk` stores a twentieth as many
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1000..))]
    objects: u32,
    /// The length of the soak
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u32).range(10..))]
    soak_seconds: u32,
    /// Race only these servers
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    only: Vec<String>,
    /// The build to measure
    #[arg(long, default_value = env!("CARGO_BIN_EXE_waypost"), hide_default_value = true)]
    waypost: PathBuf,
    /// `cargo bench` passes this, and `cargo test` does not.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(ValueEnum, Clone, Copy, PartialEq, Debug)]
enum Row {
    Dns,
    Signed,
    Xdp,
    Redirects,
    SmallHits,
    LargeHits,
    Misses,
    HomeMisses,
    Video,
    Handshakes,
    Threads,
    Disk,
    Tls,
    Rules,
    Compressed,
    Http3,
    Esi,
    Proxy,
    Directories,
    Objects,
    DiskIndex,
    IdleConnections,
    IdleRouter,
    Overload,
    Soak,
}

impl Row {
    /// Returns a Markdown section.
    fn run(self, lab: &Lab) -> anyhow::Result<String> {
        match self {
            Self::Dns => rows::dns(lab),
            Self::Signed => signing::signed(lab),
            Self::Redirects => rows::redirects(lab),
            Self::SmallHits => rows::hits(lab, Hits::Small),
            Self::LargeHits => rows::hits(lab, Hits::Large),
            Self::Misses => rows::misses(lab, 3),
            Self::HomeMisses => rows::misses(lab, 1),
            Self::Xdp => xdp::race_on_veth(lab),
            Self::Video => workloads::video(lab),
            Self::Handshakes => workloads::handshakes(lab),
            Self::Threads => workloads::threads(lab),
            Self::Disk => rows::hits(lab, Hits::Disk),
            Self::Tls => rows::hits(lab, Hits::Tls),
            Self::Rules => features::rules(lab),
            Self::Compressed => features::compressed(lab),
            Self::Http3 => features::http3(lab),
            Self::Esi => features::esi(lab),
            Self::Proxy => mesh::proxy_hits(lab),
            Self::Directories => mesh::directories(lab),
            Self::Objects => scenarios::objects(lab),
            Self::DiskIndex => scenarios::disk_index(lab),
            Self::IdleConnections => scenarios::idle_connections(lab),
            Self::IdleRouter => scenarios::idle_router(lab),
            Self::Overload => scenarios::overload(lab),
            Self::Soak => scenarios::soak(lab),
        }
    }
}

fn main() -> anyhow::Result<ExitCode> {
    let mut options = Options::parse();
    if !options.bench {
        eprintln!("run this with `cargo bench --bench compare`");
        return Ok(ExitCode::SUCCESS);
    }
    if options.rows.is_empty() {
        options.rows.extend(
            Row::value_variants().iter().filter(|&&row| row != Row::Soak && row != Row::Xdp),
        );
    }
    println!("{}\n", report::machine(&options));
    let cores = Cores::claim()?;
    let mut outcome = ExitCode::SUCCESS;
    for &row in &options.rows {
        match Lab::new(options.clone(), cores).and_then(|lab| row.run(&lab)) {
            Ok(section) => println!("{section}"),
            Err(error) => {
                eprintln!("{row:?} failed: {error:#}\n");
                outcome = ExitCode::FAILURE;
            }
        }
    }
    Ok(outcome)
}
