//! The command line.

use std::path::PathBuf;

use clap::{ValueEnum, value_parser};

use super::numbers::{count, within};
use crate::caching::eviction::Policy;
use crate::cli::output::Format;
use crate::config::{ByteSize, parse_duration};
use crate::simulate::{Event, Fill, Pace, Routing, Steering};
use crate::simulate::{Prefetch, Relaying};

/// Replay an access log, or made-up traffic, through the real routing and cache logic
///
/// Options shown as LIST take several values with commas between them, and every combination runs.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  waypost simulate --trace access.log.gz --edges 2,4,8 --size 1GiB,10GiB --report out.html
  waypost simulate --trace access.log -c cdn.toml --speed 1,10 --fail fra1@10m
  waypost simulate --workload flash --routing ring,filtered")]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(subcommand)]
    pub(super) other: Option<Other>,
    #[command(flatten)]
    pub(super) format: Format,
    /// Write a page with charts
    #[arg(long, value_name = "FILE.html")]
    pub(super) report: Option<PathBuf>,
    /// Write the main chart alone
    #[arg(long, value_name = "FILE.svg")]
    pub(super) chart: Option<PathBuf>,
    /// The same seed gives the same results
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(super) seed: u64,
    #[command(flatten)]
    pub(super) traffic: TrafficArgs,
    #[command(flatten)]
    pub(super) fleet: FleetArgs,
    #[command(flatten)]
    pub(super) routing: RoutingArgs,
}

#[derive(clap::Subcommand)]
pub(super) enum Other {
    Broadcast(super::broadcast::Args),
}

#[derive(clap::Args)]
#[command(next_help_heading = "Traffic")]
pub(super) struct TrafficArgs {
    /// Common, combined, Squid, CloudFront or JSON logs, or one key a line; plain, gzip or xz; - for
    /// standard input
    #[arg(long, value_name = "LIST", num_args = 1..)]
    pub(super) trace: Vec<PathBuf>,
    /// Made-up traffic [default: zipf, without --trace]
    #[arg(long, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    pub(super) workload: Vec<Workload>,
    /// For traffic without times: shares of the fleet's capacity, such as 70%, or `max` for the
    /// highest that overloads no edge [default: 30%]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = load)]
    pub(super) load: Vec<Pace>,
    /// Or requests a second
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = within(0.001..=1e9), conflicts_with = "load")]
    pub(super) rate: Vec<f64>,
    /// For logs with times: how many times faster to replay them
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = within(0.001..=1e9), default_value = "1")]
    pub(super) speed: Vec<f64>,
    /// Stop after this many [default: 1000000 for zipf]
    #[arg(long, value_name = "N", value_parser = count)]
    pub(super) requests: Option<u64>,
    /// Stop after this long [default: 60s for flash]
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    pub(super) duration: Option<f64>,
    /// Leave this much of the start out of the peak load [default: 2s, two TTLs by DNS, 0s for logs
    /// with times]
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    pub(super) settle: Option<f64>,
    /// Objects in made-up traffic
    #[arg(long, value_name = "N", value_parser = count, default_value = "1000000")]
    pub(super) keys: u64,
    /// The exponent of their Zipf popularity
    #[arg(long, value_name = "X", value_parser = within(0.0..=10.0), default_value = "1")]
    pub(super) alpha: f64,
    /// The flash crowd, in capacities of one edge
    #[arg(long, value_name = "X", value_parser = within(0.001..=1e4), default_value = "3")]
    pub(super) crowd: f64,
    /// For traffic without sizes
    #[arg(long, value_name = "BYTES", default_value = "16KiB")]
    pub(super) object_size: ByteSize,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Fleet")]
pub(super) struct FleetArgs {
    /// Equal edges in one region, named edge1 and so on [default: 8]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = value_parser!(u16).range(1..=10_000))]
    pub(super) edges: Vec<u16>,
    /// Or the fleet of a config file; may be repeated
    #[arg(short, long, value_name = "FILE", conflicts_with = "edges")]
    pub(super) config: Vec<PathBuf>,
    /// Objects that each edge holds [default: 10000, or the config's cache]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = count)]
    pub(super) objects: Vec<u64>,
    /// Or bytes, such as 512MiB
    #[arg(long, value_name = "LIST", value_delimiter = ',', conflicts_with = "objects")]
    pub(super) size: Vec<ByteSize>,
    /// s3fifo, sieve, lru, lfu, fifo or pix [default: s3fifo, or the config's]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub(super) policy: Vec<Policy>,
    /// Where a miss goes
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        ignore_case = true,
        default_value = "both"
    )]
    pub(super) fill: Vec<Fill>,
    /// What an edge keeps of what it relays [default: count, or the config's]
    #[arg(long, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    pub(super) relay: Vec<Relaying>,
    /// What edges fetch ahead; it needs a log
    #[arg(long, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    pub(super) prefetch: Vec<Prefetch>,
    /// What the origin takes to answer. Several, such as 10ms,200ms, are origins that share the keys evenly
    #[arg(long, value_name = "TIMES", value_delimiter = ',', value_parser = seconds, default_value = "100ms")]
    pub(super) origin_time: Vec<f64>,
    /// What a hop between edges takes
    #[arg(long, value_name = "TIME", value_parser = seconds, default_value = "1ms")]
    pub(super) peer_time: f64,
    /// Requests a second at which an edge is full [default: the config's, or 1000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub(super) capacity: Option<u32>,
    /// The edges are not Waypost: they report no load and ask no peers
    #[arg(long)]
    pub(super) foreign: bool,
    /// An edge fails and loses its cache, such as edge2@30s
    #[arg(long, value_name = "EDGE@TIME", value_delimiter = ',', value_parser = event(false))]
    pub(super) fail: Vec<Event>,
    /// An edge joins, or comes back
    #[arg(long, value_name = "EDGE@TIME", value_delimiter = ',', value_parser = event(true))]
    pub(super) join: Vec<Event>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Routing")]
pub(super) struct RoutingArgs {
    /// How a key finds its edge
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        ignore_case = true,
        default_value = "filtered"
    )]
    pub(super) routing: Vec<Routing>,
    /// How clients find a router's choice
    #[arg(long, value_name = "WAY", ignore_case = true, default_value = "redirect")]
    pub(super) steering: Steering,
    /// Routers, each of which sees a part of the traffic [default: 1, or the config's]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=64))]
    pub(super) routers: Option<u8>,
    /// How late edges' load reports arrive
    #[arg(long, value_name = "TIME", value_parser = seconds, default_value = "100ms")]
    pub(super) report_delay: f64,
    /// For DNS: resolvers, with equal shares of the clients
    #[arg(long, value_name = "N", value_parser = count, default_value = "1000")]
    pub(super) resolvers: u64,
    /// For DNS: the shard names that URLs are spread over
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=4096), default_value = "64")]
    pub(super) shards: u16,
    /// For DNS: how long resolvers keep an answer [default: 20s, or the config's]
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    pub(super) ttl: Option<f64>,
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Workload {
    /// Steady traffic in which a few objects are very popular
    Zipf,
    /// The same, with a crowd on one more object for the middle third of the time
    #[value(aliases = ["flash-crowd", "crowd"])]
    Flash,
}

fn load(text: &str) -> Result<Pace, &'static str> {
    if text.eq_ignore_ascii_case("max") {
        return Ok(Pace::Highest);
    }
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let load = number.trim().parse::<f64>().ok().map(|number| number / whole);
    let load = load.filter(|load| (1e-6..=10.0).contains(load));
    load.map(Pace::Load).ok_or("write it like 70% or 0.7, up to 1000%, or `max`")
}

fn seconds(text: &str) -> Result<f64, &'static str> {
    parse_duration(text).map(|time| time.as_secs_f64()).ok_or("write it like 250ms, 30s or 1h30m")
}

fn event(joins: bool) -> impl Fn(&str) -> Result<Event, &'static str> + Clone {
    move |text| {
        let (edge, time) = text.split_once('@').ok_or("write it like edge2@30s")?;
        Ok(Event { edge: edge.into(), at: seconds(time)?, joins })
    }
}
