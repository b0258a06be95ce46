//! Replays requests through the real decision, load filter and eviction code, on a made-up clock.

pub mod broadcast;
mod caches;
mod input;
mod outcome;
mod prefetch;
pub mod report;
mod resolvers;
mod routers;
mod scenario;
#[cfg(test)]
mod tests;
mod trace;
mod world;

use anyhow::Context;

pub use input::Unreadable;
pub use outcome::{Outcome, Run};
pub use scenario::{
    Event, Fill, Input, Pace, Prefetch, Relaying, Room, Routing, Scenario, Settings, Steering,
    fleet,
};
pub use trace::Trace;

use input::Source;
use world::World;

/// Runs that a search for the highest load takes. They find it within 1%.
const SEARCH_STEPS: u32 = 9;
/// Where the search starts.
const LEAST_LOAD: f64 = 0.01;
/// Requests between two calls of `progress`.
const PROGRESS_STEP: u64 = 1 << 14;

/// `progress` is given parts of the work as they are done, which add up to about 1.
pub fn run(scenario: &Scenario, progress: &dyn Fn(f64)) -> anyhow::Result<Run> {
    let capacity = scenario.capacity();
    match scenario.pace {
        Pace::Rate(rate) => replay(scenario, rate, progress),
        Pace::Load(load) => replay(scenario, load * capacity, progress),
        Pace::Highest => highest(scenario, &|part| progress(part / f64::from(SEARCH_STEPS))),
    }
}

/// The run with the highest load at which no edge is over its capacity for a second.
fn highest(scenario: &Scenario, progress: &dyn Fn(f64)) -> anyhow::Result<Run> {
    let (mut low, mut high, mut best) = (LEAST_LOAD, 1.0, None);
    for _ in 0..SEARCH_STEPS {
        let load = (low * high).sqrt();
        let run = replay(scenario, load * scenario.capacity(), progress)?;
        if run.outcome.seconds_over_capacity == 0 {
            (low, best) = (load, Some(run));
        } else {
            high = load;
        }
    }
    best.context("some edge is over its capacity even at 1% of the fleet's; give `--load` a number")
}

/// `rate` is in requests a second, for inputs that have no times of their own.
fn replay(scenario: &Scenario, rate: f64, progress: &dyn Fn(f64)) -> anyhow::Result<Run> {
    let Settings { requests, duration, .. } = *scenario.settings;
    let mut source = Source::open(scenario, rate)?;
    let mut world = World::new(scenario, source.is_timed())?;
    let (most, end) = match (&scenario.input, requests, duration) {
        (Input::Zipf, None, None) => (scenario::ZIPF_REQUESTS, f64::INFINITY),
        (Input::Flash, _, None) => (requests.unwrap_or(u64::MAX), scenario::FLASH_SECONDS),
        _ => (requests.unwrap_or(u64::MAX), duration.unwrap_or(f64::INFINITY)),
    };
    let mut reported = 0.0;
    for count in 0..most {
        let Some(request) = source.next()?.filter(|request| request.at < end) else { break };
        world.serve(&request);
        if count % PROGRESS_STEP == 0 {
            let done = source.done().max(count as f64 / most as f64).max(request.at / end);
            progress(done - std::mem::replace(&mut reported, done));
        }
    }
    progress(1.0 - reported);
    let (outcome, timeline) = world.finish();
    let scenario = scenario.clone();
    Ok(Run { scenario, outcome, timeline, unreadable: source.unreadable() })
}
