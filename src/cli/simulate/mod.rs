//! `waypost simulate`.

mod broadcast;
mod numbers;
mod options;
mod scenarios;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, thread};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};

pub use options::Args;

use crate::simulate::{self, Event, Run, Scenario, report};

pub fn run(args: Args) -> anyhow::Result<()> {
    if let Some(options::Other::Broadcast(args)) = &args.other {
        return broadcast::run(args);
    }
    let scenarios = args.scenarios()?;
    // Better to find out now than after an hour's work.
    for path in args.report.iter().chain(&args.chart) {
        let file = fs::File::options().create(true).append(true).open(path);
        file.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let runs = run_all(&scenarios)?;

    let mut skipped: Vec<_> =
        runs.iter().map(|run| (run.scenario.input.to_string(), &run.unreadable)).collect();
    skipped.dedup_by(|a, b| a.0 == b.0);
    for (trace, lines) in skipped.iter().filter_map(|(trace, lines)| Some((trace, lines.as_ref()?)))
    {
        let (count, number, text) = (lines.count, lines.first_number, &lines.first_text);
        let lines = if count == 1 { "line" } else { "lines" };
        eprintln!(
            "warning: {trace}: skipped {count} unreadable {lines}; the first is line {number}:\n  {text}"
        );
    }
    let shortest = runs.iter().map(|run| run.outcome.seconds).fold(f64::MAX, f64::min);
    for Event { edge, at, .. } in scenarios[0].settings.events.iter().filter(|it| it.at > shortest)
    {
        eprintln!("warning: a run ends at {shortest:.0}s, before the change to {edge} at {at}s");
    }
    let write = |path: &PathBuf, text| {
        fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
    };
    if let Some(path) = &args.report {
        let words = std::env::args_os().skip(1).map(|word| format!(" {}", word.display()));
        write(path, report::page(&runs, &format!("waypost{}", words.collect::<String>())))?;
    }
    if let Some(path) = &args.chart {
        write(path, report::main_chart(&runs))?;
    }
    let records: Vec<_> = runs.iter().map(report::record).collect();
    args.format.print(&records, |_| report::table(&runs))
}

/// One scenario to a core at a time.
fn run_all(scenarios: &[Scenario]) -> anyhow::Result<Vec<Run>> {
    const UNITS: f64 = 1e6;
    let style = ProgressStyle::with_template("{wide_bar} {percent}%, {eta} left")?;
    let bar = ProgressBar::new(scenarios.len() as u64 * UNITS as u64).with_style(style);
    let next = AtomicUsize::new(0);
    let work = || {
        let mut done = Vec::new();
        loop {
            let at = next.fetch_add(1, Ordering::Relaxed);
            let Some(scenario) = scenarios.get(at) else { return done };
            let run = simulate::run(scenario, &|part| bar.inc((part * UNITS) as u64));
            if run.is_err() {
                next.store(scenarios.len(), Ordering::Relaxed);
            }
            done.push((at, run));
        }
    };
    let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let mut runs: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..cores.min(scenarios.len())).map(|_| scope.spawn(work)).collect();
        let results = workers.into_iter().map(|worker| worker.join());
        results
            .flat_map(|done| done.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    bar.finish_and_clear();
    runs.sort_by_key(|&(at, _)| at);
    runs.into_iter().map(|(_, run)| run).collect()
}
