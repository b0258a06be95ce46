//! A flash crowd on real routers and edges, beside what `waypost simulate` predicts for the same
//! config and requests: `cargo bench --bench flash_crowd`.

mod client;
mod fleet;
#[path = "../../tests/waypost/support/network.rs"]
mod network;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use client::Client;
use fleet::{EDGES, Fleet, OBJECT_SIZE, TTL};

/// The crowd comes and goes at these seconds. The last is the end of the run.
const TIMES: [usize; 3] = [10, 30, 50];
const BACKGROUND: f64 = 0.3;
const CROWD: f64 = 3.0;
const OBJECTS: f64 = 10_000.0;
const HOT_PATH: &str = "/crowd";
const TOLERANCE: f64 = 0.1;

#[derive(Parser)]
struct Options {
    #[arg(default_values = ["redirect", "dns"])]
    steering: Vec<Steering>,
    /// Each edge's, in requests a second
    #[arg(long, default_value_t = 300)]
    capacity: u32,
    /// This binary, instead of the one that was built with the benchmark
    #[arg(long, env = "WAYPOST", default_value = env!("CARGO_BIN_EXE_waypost"))]
    waypost: String,
    /// `cargo bench` passes it.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Steering {
    Redirect,
    Dns,
}

/// One request as it went.
struct Visit {
    path: String,
    second: usize,
    edge: usize,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let mut all_met = true;
    for &steering in &options.steering {
        let fleet = Fleet::start(&options.waypost, options.capacity).await?;
        let schedule = schedule(options.capacity.into());
        let visits = play(&schedule, Client::new(&fleet, steering)).await?;
        let calm_from = TIMES[0] + if steering == Steering::Dns { 2 * TTL } else { 2 };
        let predicted = predict(&fleet, &schedule, steering, calm_from)?;
        let run = Run { fleet, visits, steering, calm_from, capacity: options.capacity.into() };
        println!("\nBy {}:\n", steering.name());
        all_met &= run.targets() & run.compare(&predicted)?;
    }
    ensure!(all_met, "a target was missed");
    Ok(())
}

/// Poisson arrivals, with the second and the path of each.
fn schedule(capacity: f64) -> Vec<(f64, String)> {
    let (mut random, mut requests) = (fastrand::Rng::with_seed(1), Vec::new());
    let background = (0, TIMES[2], BACKGROUND * EDGES as f64, false);
    for (start, end, capacities, hot) in [background, (TIMES[0], TIMES[1], CROWD, true)] {
        let mut at = start as f64;
        while at < end as f64 {
            let cold = format!("/{}", OBJECTS.powf(random.f64()) as u32);
            requests.push((at, if hot { HOT_PATH.into() } else { cold }));
            at -= (1.0 - random.f64()).ln() / (capacities * capacity);
        }
    }
    requests.sort_by(|a, b| a.0.total_cmp(&b.0));
    requests
}

/// Each request starts on time, however slow the others are.
async fn play(schedule: &[(f64, String)], client: Client) -> Result<Vec<Visit>> {
    let (client, start, mut requests) = (Arc::new(client), Instant::now(), JoinSet::new());
    for (at, path) in schedule.iter().cloned() {
        sleep_until(start + Duration::from_secs_f64(at)).await;
        let client = client.clone();
        requests.spawn(async move {
            let edge = client.visit(&path).await.with_context(|| format!("{path} at {at:.1} s"))?;
            Ok(Visit { path, second: at as usize, edge })
        });
    }
    requests.join_all().await.into_iter().collect()
}

fn predict(
    fleet: &Fleet,
    schedule: &[(f64, String)],
    steering: Steering,
    calm_from: usize,
) -> Result<Value> {
    let line = |(at, path): &(f64, String)| {
        let time = format!("2000-01-01T00:00:{at:09.6}Z");
        format!("{}\n", json!({ "time": time, "target": path, "bytes": OBJECT_SIZE }))
    };
    let trace = fleet.write("trace.json", schedule.iter().map(line).collect::<String>())?;
    let options = format!(
        "--json --steering {} --settle {calm_from}s --resolvers {} --shards {}",
        steering.name(),
        client::RESOLVERS,
        client::SHARDS
    );
    let output =
        fleet.command("simulate").args(options.split(' ')).arg("--trace").arg(trace).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(serde_json::from_slice::<Value>(&output.stdout)?[0].take())
}

struct Run {
    fleet: Fleet,
    visits: Vec<Visit>,
    steering: Steering,
    calm_from: usize,
    capacity: f64,
}

impl Run {
    fn targets(&self) -> bool {
        let (peak, stayed) = (self.peak(), self.stayed());
        let fetches = self.fleet.fetches().get(HOT_PATH).copied().unwrap_or(0);
        let loads = self.loads();
        let swing = |edge: usize| {
            let calm = loads[self.calm_from..TIMES[1]].iter().map(|loads| loads[edge]);
            calm.clone().fold(0.0, f64::max) - calm.fold(f64::MAX, f64::min)
        };
        let swing = (0..EDGES).map(swing).fold(0.0, f64::max);
        let crowd = self.visits.iter().filter(|visit| visit.path == HOT_PATH);
        let spread = crowd.map(|visit| visit.edge).collect::<HashSet<_>>().len();
        println!("| Target | Measured |\n|---|---|");
        println!("| peak load from second {} on, at most 1 | {peak:.2} |", self.calm_from);
        println!("| other keys that stay on their edges, at least 0.95 | {stayed:.3} |");
        println!("| origin fetches of the hot URL, 1 | {fetches} |");
        println!("| widest range of one edge's load in the crowd | {swing:.2} |");
        println!("| edges that the hot URL reached | {spread} |");
        peak <= 1.0 && stayed >= 0.95 && fetches == 1
    }

    fn compare(&self, predicted: &Value) -> Result<bool> {
        let fetches = self.fleet.fetches().values().sum::<usize>() as f64;
        let mut rows = vec![
            ("/peak_edge_load".to_owned(), self.peak()),
            ("/hit_ratio".to_owned(), 1.0 - fetches / self.visits.len() as f64),
            ("/origin_requests".to_owned(), fetches),
        ];
        let loads = self.loads();
        for edge in 0..EDGES {
            let mean = loads.iter().map(|loads| loads[edge]).sum::<f64>() / loads.len() as f64;
            rows.push((format!("/edge_loads/edge{edge}"), mean));
        }
        println!("\n| Figure | Measured | Simulated | Difference |\n|---|---|---|---|");
        let mut close = true;
        for (field, measured) in rows {
            let simulated =
                predicted.pointer(&field).and_then(Value::as_f64).context(field.clone())?;
            let error = simulated / measured - 1.0;
            println!(
                "| {} | {measured:.3} | {simulated:.3} | {:+.1}% |",
                &field[1..],
                error * 100.0
            );
            close &= error.abs() <= TOLERANCE;
        }
        Ok(close)
    }

    /// By second and edge.
    fn loads(&self) -> Vec<[f64; EDGES]> {
        let mut loads = vec![[0.0; EDGES]; TIMES[2]];
        self.visits.iter().for_each(|visit| loads[visit.second][visit.edge] += 1.0 / self.capacity);
        loads
    }

    fn peak(&self) -> f64 {
        self.loads()[self.calm_from..].iter().flatten().copied().fold(0.0, f64::max)
    }

    /// Of the other keys that were asked for during the crowd, those that met no new edge.
    fn stayed(&self) -> f64 {
        let steered_by = |visit: &Visit| match self.steering {
            Steering::Redirect => visit.path.clone(),
            Steering::Dns => client::shard_name(&visit.path),
        };
        let (mut before, mut stayed) = (HashMap::<_, HashSet<_>>::new(), HashMap::new());
        for visit in self.visits.iter().filter(|visit| visit.second < TIMES[0]) {
            before.entry(steered_by(visit)).or_default().insert(visit.edge);
        }
        let during = |visit: &&Visit| (TIMES[0]..TIMES[1]).contains(&visit.second);
        for visit in self.visits.iter().filter(during) {
            if let Some(edges) = before.get(&steered_by(visit)) {
                *stayed.entry(&visit.path).or_insert(true) &= edges.contains(&visit.edge);
            }
        }
        stayed.values().filter(|&&stayed| stayed).count() as f64 / stayed.len() as f64
    }
}

impl Steering {
    fn name(self) -> &'static str {
        if self == Self::Dns { "dns" } else { "redirect" }
    }
}
