//! Runs as a table, as JSON, and as a page with charts.

mod chart;
mod page;

use clap::ValueEnum;
use serde::Serialize;

pub use page::{main_chart, page};

use super::scenario::{Prefetch, Relaying};
use super::{Fill, Input, Outcome, Pace, Room, Routing, Run, Scenario};

/// One run in `--json`.
#[derive(Serialize)]
pub struct Record<'a> {
    trace: String,
    edges: usize,
    objects: Option<u64>,
    size: Option<u64>,
    policy: String,
    routing: Routing,
    fill: Fill,
    relay: Option<Relaying>,
    prefetch: Prefetch,
    speed: f64,
    seed: u64,
    unreadable_lines: u64,
    #[serde(flatten)]
    outcome: &'a Outcome,
}

/// A column of the table: its heading, and what it says of a scenario or an outcome.
type Column<T> = (&'static str, fn(&T) -> String);

const CACHE: &str = "CACHE";
const CHOICES: [Column<Scenario>; 10] = [
    ("TRACE", |scenario| scenario.input.to_string()),
    ("EDGES", |scenario| scenario.fleet.edges.len().to_string()),
    (CACHE, |scenario| scenario.room.map_or("config".into(), |room| room.to_string())),
    ("POLICY", policy),
    ("ROUTING", |scenario| word(scenario.routing)),
    ("FILL", |scenario| word(scenario.fill)),
    ("RELAY", |scenario| scenario.relay.map_or("config".into(), word)),
    ("PREFETCH", |scenario| word(scenario.prefetch)),
    ("PACE", pace),
    ("CONFIG", |scenario| scenario.fleet.path.display().to_string()),
];
/// The choices that have a column even if all runs share them.
const ALWAYS_SHOWN: std::ops::Range<usize> = 1..6;
const RESULTS: [Column<Outcome>; 13] = [
    ("REQUESTS", |outcome| outcome.requests.to_string()),
    ("HITS", |outcome| format!("{:.2}%", 100.0 * outcome.hit_ratio)),
    ("BYTE HITS", |outcome| format!("{:.2}%", 100.0 * outcome.byte_hit_ratio)),
    ("ORIGIN/S", |outcome| chart::figure(outcome.origin_load)),
    ("WAIT", |outcome| format!("{:.1}ms", 1e3 * outcome.mean_wait)),
    ("MEAN LOAD", |outcome| percent(outcome.mean_edge_load)),
    ("PEAK LOAD", |outcome| percent(outcome.peak_edge_load)),
    ("MOVED", |outcome| percent(outcome.keys_moved)),
    ("SPREAD", |outcome| format!("{:.2}", outcome.spread)),
    ("PEER MB", |outcome| chart::figure(outcome.peer_bytes as f64 / 1e6)),
    ("USED", |outcome| format!("{}/{}", outcome.prefetches_used, outcome.prefetches)),
    ("WASTED MB", |outcome| chart::figure(outcome.prefetch_wasted_bytes as f64 / 1e6)),
    ("FAILED", |outcome| outcome.failed_requests.to_string()),
];

pub fn record(run: &Run) -> Record<'_> {
    let scenario = &run.scenario;
    let (objects, size) = match scenario.room {
        Some(Room::Objects(count)) => (Some(count), None),
        Some(Room::Bytes(bytes)) => (None, Some(bytes)),
        None => (None, None),
    };
    Record {
        trace: scenario.input.to_string(),
        edges: scenario.fleet.edges.len(),
        objects,
        size,
        policy: policy(scenario),
        routing: scenario.routing,
        fill: scenario.fill,
        relay: scenario.relay,
        prefetch: scenario.prefetch,
        speed: scenario.speed,
        seed: scenario.settings.seed,
        unreadable_lines: run.unreadable.as_ref().map_or(0, |lines| lines.count),
        outcome: &run.outcome,
    }
}

/// For a terminal. Words are aligned left and figures right.
pub fn table(runs: &[Run]) -> String {
    let rows = rows(runs);
    let words = rows[0].len() - results(runs).len();
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate().map(|(at, (cell, &width))| {
            if at < words { format!("{cell:width$}") } else { format!("{cell:>width$}") }
        });
        cells.collect::<Vec<_>>().join("  ")
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// The headings, then a row for each run.
fn rows(runs: &[Run]) -> Vec<Vec<String>> {
    let shown = |(at, choice): &(usize, &Column<Scenario>)| {
        ALWAYS_SHOWN.contains(at) || varies(runs, choice)
    };
    let choices: Vec<_> =
        CHOICES.iter().enumerate().filter(shown).map(|(_, choice)| choice).collect();
    let results = results(runs);
    let headings =
        choices.iter().map(|choice| choice.0).chain(results.iter().map(|result| result.0));
    let row = |run: &Run| {
        let choices = choices.iter().map(|(_, cell)| cell(&run.scenario));
        choices.chain(results.iter().map(|(_, cell)| cell(&run.outcome))).collect()
    };
    [headings.map(String::from).collect()].into_iter().chain(runs.iter().map(row)).collect()
}

/// Some are shown only where they say something.
fn results(runs: &[Run]) -> Vec<Column<Outcome>> {
    let is_shown = |(heading, _): &Column<Outcome>| {
        runs.iter().any(|Run { scenario, outcome, .. }| match *heading {
            "FAILED" => outcome.failed_requests > 0,
            "PEER MB" => scenario.relay.is_some(),
            "USED" | "WASTED MB" => scenario.prefetch != Prefetch::None,
            _ => true,
        })
    };
    RESULTS.into_iter().filter(is_shown).collect()
}

/// Names each run by the choices in which runs differ, apart from the one headed `except`.
fn labels(runs: &[Run], except: Option<&str>) -> Vec<String> {
    let differs = |choice: &&Column<Scenario>| Some(choice.0) != except && varies(runs, choice);
    let choices: Vec<_> = CHOICES.iter().filter(differs).collect();
    let label = |Run { scenario, .. }: &Run| {
        let words = choices.iter().map(|&&(heading, cell)| match heading {
            "EDGES" if scenario.fleet.edges.len() == 1 => "1 edge".into(),
            "EDGES" => format!("{} edges", cell(scenario)),
            "FILL" | "RELAY" | "PREFETCH" => {
                format!("{} {}", heading.to_lowercase(), cell(scenario))
            }
            CACHE => format!("cache {}", cell(scenario)),
            _ => cell(scenario),
        });
        let label = words.collect::<Vec<_>>().join(", ");
        if label.is_empty() { word(scenario.routing) } else { label }
    };
    runs.iter().map(label).collect()
}

fn varies(runs: &[Run], (_, cell): &Column<Scenario>) -> bool {
    runs.windows(2).any(|pair| cell(&pair[0].scenario) != cell(&pair[1].scenario))
}

fn policy(scenario: &Scenario) -> String {
    let edges = &scenario.fleet.edges;
    let own = edges[0].cache.policy;
    let shared = edges.iter().all(|edge| edge.cache.policy == own).then_some(own);
    scenario.policy.or(shared).map_or("config".into(), |policy| policy.to_string())
}

fn pace(scenario: &Scenario) -> String {
    match (&scenario.input, scenario.pace) {
        (Input::Trace(trace), _) if trace.is_timed() => format!("{}x", scenario.speed),
        (_, Pace::Rate(rate)) => format!("{rate}/s"),
        (_, Pace::Load(load)) => percent(load),
        (_, Pace::Highest) => "max".into(),
    }
}

/// As it is typed on the command line.
fn word(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

fn percent(fraction: f64) -> String {
    format!("{:.1}%", 100.0 * fraction)
}
