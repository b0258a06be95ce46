//! Gives servers the same work in alternating rounds, and compares what it cost them.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::lab::Lab;
use crate::load::Run;
use crate::process::Process;
use crate::report::{count, mib, millis, percentile, section};

/// One server in a race. `T` says how to reach it.
pub struct Entrant<T> {
    pub name: &'static str,
    /// All of them are charged for the work.
    pub processes: Vec<Process>,
    pub at: T,
}

/// A run of the load generator, and the CPU time that the server spent on it.
pub struct Round {
    pub run: Run,
    cpu: f64,
}

impl<T> Entrant<T> {
    pub fn measure(&self, load: impl FnOnce() -> Result<Run>) -> Result<Round> {
        let cpu = || self.processes.iter().map(Process::cpu).sum::<f64>();
        let before = cpu();
        let run = load()?;
        // What a server leaves for later, such as writing to its disk, is part of the work.
        std::thread::sleep(Duration::from_millis(150));
        let cpu = cpu() - before;
        let Run { answered, failed, .. } = run;
        ensure!(answered > failed * 1000, "{failed} requests failed, and {answered} did not");
        Ok(Round { run, cpu })
    }
}

impl Round {
    pub fn efficiency(&self) -> f64 {
        self.run.answered as f64 / self.cpu
    }
}

/// `round` loads one entrant for some seconds, and checks its answers. Ratios are the first
/// entrant's work per CPU-second over each other's.
pub fn race<T>(
    lab: &Lab,
    title: &str,
    entrants: &[Entrant<T>],
    round: impl Fn(&Entrant<T>, u32) -> Result<Round>,
) -> Result<String> {
    let first = entrants.first().context("`--only` names no server of this row")?;
    let round = |entrant: &Entrant<T>, seconds| round(entrant, seconds).context(entrant.name);
    let mut rounds: Vec<Vec<Round>> = Vec::new();
    for entrant in entrants {
        let _warm_up = round(entrant, 1)?;
        rounds.push(Vec::new());
    }
    for number in 0..lab.options.rounds as usize {
        // None always follows the same other, or always runs last.
        let mut order: Vec<_> = (0..entrants.len()).collect();
        if number % 2 == 1 {
            order.reverse();
        }
        for index in order {
            rounds[index].push(round(&entrants[index], lab.options.seconds)?);
        }
    }
    let rows = entrants.iter().zip(&rounds).map(|(entrant, own)| row(entrant, own, &rounds[0]));
    let ratio = format!("{} ÷ it (range)", first.name);
    let heads = ["Server", "Per CPU-second", &ratio, "Per second", "CPU", "p99", "Peak memory"];
    Ok(section(title, &heads, &rows.collect::<Vec<_>>()))
}

fn row<T>(entrant: &Entrant<T>, rounds: &[Round], first: &[Round]) -> Vec<String> {
    let median = |figure: fn(&Round) -> f64| {
        percentile(rounds.iter().map(figure).collect(), 50).unwrap_or_default()
    };
    // Paired by round, so that a slow spell of the machine falls on both sides.
    let ratios = first.iter().zip(rounds).map(|(first, own)| first.efficiency() / own.efficiency());
    let ratio = |percent| percentile(ratios.clone().collect(), percent).unwrap_or_default();
    let tails = rounds.iter().filter_map(|round| round.run.p99).map(|p99| p99.as_secs_f64());
    vec![
        entrant.name.into(),
        count(median(Round::efficiency)),
        match std::ptr::eq(rounds, first) {
            true => String::new(),
            false => format!("**{:.2}** ({:.2} to {:.2})", ratio(50), ratio(1), ratio(100)),
        },
        count(median(|round| round.run.rate())),
        format!("{:.0}%", median(|round| 100.0 * round.cpu / round.run.seconds)),
        millis(percentile(tails.collect(), 50).map(Duration::from_secs_f64)),
        mib(entrant.processes.iter().map(Process::peak_memory).sum()),
    ]
}
