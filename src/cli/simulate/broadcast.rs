//! `waypost simulate broadcast`.

use std::path::PathBuf;

use clap::ValueEnum;
use serde::Serialize;

use super::numbers::{count, within};
use crate::cli::output::{self, Format};
use crate::simulate::Trace;
use crate::simulate::broadcast::{self, Demand, Method, Outcome, Schedule};

/// Compare a receiver's cache policies on a channel that sends its content in a cycle
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  waypost simulate broadcast --cache 50,200 --speeds 1
  waypost simulate broadcast --trace access.log.gz --noise 0")]
pub struct Args {
    #[command(flatten)]
    format: Format,
    /// Take the requests for this log's most popular objects, in place of Zipf traffic
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Objects on the channel. Each takes one slot to send
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(2..=100_000))]
    objects: u32,
    /// Objects that the receiver holds
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = count, default_value = "100")]
    cache: Vec<u64>,
    /// [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    policy: Vec<Method>,
    /// How often a cycle sends each tier of objects, the most popular first. A tier is three times as large as the one before
    #[arg(long, value_name = "NUMBERS", value_delimiter = ',', default_value = "4,2,1", value_parser = clap::value_parser!(u32).range(1..=64))]
    speeds: Vec<u32>,
    /// The share of objects that the sender has put in a random tier
    #[arg(long, value_name = "X", value_parser = within(0.0..=1.0), default_value = "0.3")]
    noise: f64,
    /// The exponent of Zipf popularity
    #[arg(long, value_name = "X", value_parser = within(0.0..=10.0), default_value = "1")]
    alpha: f64,
    /// Stop after this many
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    requests: u32,
    /// The mean number of slots between an answer and the next request
    #[arg(long, value_name = "SLOTS", value_parser = within(0.0..=1e6), default_value = "10")]
    think: f64,
    /// The same seed gives the same results
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

#[derive(Serialize)]
struct Record {
    policy: String,
    cache: u64,
    #[serde(flatten)]
    outcome: Outcome,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let (objects, requests) = (args.objects as usize, args.requests as usize);
    let demand = match &args.trace {
        Some(path) => Demand::of_trace(&Trace::open(path)?, objects, requests)?,
        None => Demand::zipf(objects, args.alpha, requests, args.seed),
    };
    let schedule =
        Schedule::tiered(demand.probabilities.len(), &args.speeds, args.noise, args.seed);
    let methods = if args.policy.is_empty() { Method::value_variants() } else { &args.policy };
    let record = |cache: u64, method: Method| Record {
        policy: method.to_possible_value().map(|it| it.get_name().into()).unwrap_or_default(),
        cache,
        outcome: broadcast::run(&schedule, &demand, method, cache as usize, args.think, args.seed),
    };
    let records: Vec<_> = args
        .cache
        .iter()
        .flat_map(|&cache| methods.iter().map(move |&method| record(cache, method)))
        .collect();
    let row = |Record { policy, cache, outcome }: &Record| {
        [
            cache.to_string(),
            policy.clone(),
            format!("{:.2}%", 100.0 * outcome.hit_ratio),
            format!("{:.1}", outcome.mean_wait),
        ]
    };
    args.format.print(&records, |records| {
        output::table(["CACHE", "POLICY", "HITS", "WAIT IN SLOTS"], records.iter().map(row))
    })
}
