//! Every combination of the options.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::ensure;

use super::options::{Args, FleetArgs, TrafficArgs, Workload};
use crate::config::{Config, Probe};
use crate::simulate::Prefetch;
use crate::simulate::{self, Fill, Input, Pace, Room, Routing, Scenario, Settings, Trace};

const MAX_RUNS: usize = 10_000;
/// Answers that the resolvers of one run can hold between them.
const MAX_ANSWERS: usize = 1 << 22;
const DEFAULT_EDGES: u16 = 8;
const DEFAULT_OBJECTS: u64 = 10_000;
const DEFAULT_CAPACITY: u32 = 1000;
const DEFAULT_LOAD: f64 = 0.3;

impl Args {
    pub(super) fn scenarios(&self) -> anyhow::Result<Vec<Scenario>> {
        let Self { traffic, fleet, routing, .. } = self;
        let (inputs, fleets) = (traffic.inputs()?, self.fleets()?);
        let rooms = fleet.objects.iter().map(|&count| Room::Objects(count));
        let rooms = rooms.chain(fleet.size.iter().map(|size| Room::Bytes(size.0))).map(Some);
        let default_room = fleet.config.is_empty().then_some(Room::Objects(DEFAULT_OBJECTS));
        let paces = traffic.rate.iter().map(|&rate| Pace::Rate(rate)).chain(traffic.load.clone());

        let mut all = vec![Scenario {
            input: inputs[0].clone(),
            fleet: fleets[0].clone(),
            room: default_room,
            policy: None,
            routing: Routing::Filtered,
            fill: Fill::Both,
            relay: None,
            prefetch: Prefetch::None,
            pace: Pace::Load(DEFAULT_LOAD),
            speed: 1.0,
            settings: Arc::new(self.settings(&fleets[0])?),
        }];
        vary(&mut all, inputs, |scenario, input| scenario.input = input)?;
        vary(&mut all, fleets, |scenario, fleet| scenario.fleet = fleet)?;
        vary(&mut all, rooms, |scenario, room| scenario.room = room)?;
        vary(&mut all, &fleet.policy, |scenario, &policy| scenario.policy = Some(policy))?;
        vary(&mut all, &routing.routing, |scenario, &routing| scenario.routing = routing)?;
        vary(&mut all, &fleet.fill, |scenario, &fill| scenario.fill = fill)?;
        vary(&mut all, &fleet.relay, |scenario, &relay| scenario.relay = Some(relay))?;
        vary(&mut all, &fleet.prefetch, |scenario, &prefetch| scenario.prefetch = prefetch)?;
        ensure!(
            all.iter()
                .all(|it| it.prefetch == Prefetch::None || matches!(it.input, Input::Trace(_))),
            "made-up traffic has no pattern to learn; give `--prefetch` a log with `--trace`"
        );
        vary(&mut all, paces, |scenario, pace| scenario.pace = pace)?;
        vary(&mut all, &traffic.speed, |scenario, &speed| scenario.speed = speed)?;
        Ok(all)
    }

    fn fleets(&self) -> anyhow::Result<Vec<Arc<Config>>> {
        let FleetArgs { edges, config, capacity, foreign, .. } = &self.fleet;
        let edges =
            if edges.is_empty() && config.is_empty() { &[DEFAULT_EDGES] } else { &edges[..] };
        let from_file = |path: &PathBuf| {
            let (config, name) = (Config::load(path)?, path.display());
            ensure!(!config.edges.is_empty(), "{name} has no [[edge]]; add one, or use `--edges`");
            if capacity.is_none() && config.edges.iter().any(|edge| edge.capacity.is_none()) {
                eprintln!(
                    "warning: {name}: edges without a `capacity` count as {DEFAULT_CAPACITY}"
                );
            }
            Ok(config)
        };
        let adjust = |mut config: Config| {
            for edge in &mut config.edges {
                edge.capacity = capacity.or(edge.capacity).or(Some(DEFAULT_CAPACITY));
                if *foreign {
                    edge.probe = Probe::None;
                }
            }
            config.routing.ttl =
                self.routing.ttl.map_or(config.routing.ttl, |ttl| ttl.ceil() as u32);
            Arc::new(config)
        };
        let fleets =
            edges.iter().map(|&edges| simulate::fleet(edges)).chain(config.iter().map(from_file));
        fleets.map(|fleet| fleet.map(adjust)).collect()
    }

    fn settings(&self, first_fleet: &Config) -> anyhow::Result<Settings> {
        let Self { traffic, fleet, routing, .. } = self;
        ensure!(
            routing.resolvers.saturating_mul(routing.shards.into()) <= MAX_ANSWERS as u64,
            "`--resolvers` times `--shards` may be at most {MAX_ANSWERS}; lower one of them"
        );
        Ok(Settings {
            seed: self.seed,
            requests: traffic.requests,
            duration: traffic.duration,
            settle: traffic.settle,
            keys: traffic.keys,
            alpha: traffic.alpha,
            object_size: traffic.object_size.0,
            crowd: traffic.crowd,
            routers: routing.routers.map_or(first_fleet.routers.len().max(1), usize::from),
            report_delay: routing.report_delay,
            steering: routing.steering,
            resolvers: routing.resolvers as usize,
            shards: routing.shards,
            origin_times: fleet.origin_time.clone(),
            peer_time: fleet.peer_time,
            events: [&fleet.fail[..], &fleet.join].concat(),
        })
    }
}

impl TrafficArgs {
    fn inputs(&self) -> anyhow::Result<Vec<Input>> {
        // A file's own name may have a comma.
        let paths = self.trace.iter().flat_map(|path| match path.to_str() {
            Some(list) if !path.exists() => list.split(',').map(PathBuf::from).collect(),
            _ => vec![path.clone()],
        });
        let mut inputs = Vec::new();
        for path in paths {
            let trace = Trace::open(&path)?;
            ensure!(
                !trace.is_timed() || (self.load.is_empty() && self.rate.is_empty()),
                "{} has times of its own; use `--speed`, such as `--speed 1,10,100`, to change its pace",
                trace.name()
            );
            inputs.push(Input::Trace(Arc::new(trace)));
        }
        inputs.extend(self.workload.iter().map(|workload| match workload {
            Workload::Zipf => Input::Zipf,
            Workload::Flash => Input::Flash,
        }));
        Ok(if inputs.is_empty() { vec![Input::Zipf] } else { inputs })
    }
}

/// Replaces each scenario with one for each of `values`, if there are any.
fn vary<T: Clone>(
    scenarios: &mut Vec<Scenario>,
    values: impl IntoIterator<Item = T>,
    set: impl Fn(&mut Scenario, T),
) -> anyhow::Result<()> {
    let values: Vec<_> = values.into_iter().collect();
    let count = scenarios.len() * values.len();
    ensure!(count <= MAX_RUNS, "the lists make more than {MAX_RUNS} combinations; shorten one");
    if count > 0 {
        let copies = scenarios.iter().flat_map(|scenario| vec![scenario.clone(); values.len()]);
        *scenarios = copies.collect();
        scenarios
            .iter_mut()
            .zip(values.iter().cycle())
            .for_each(|(at, value)| set(at, value.clone()));
    }
    Ok(())
}
