//! A router's bounded table of client networks.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::evidence::{Evidence, Seconds};
use super::placed::{Move, Placed, Placements};
use crate::config::{Config, Name, RegionId};
use crate::fleet::latency::{ClientNetwork, Sample};

/// Past this, the tenth that were heard of longest ago are forgotten.
const MAX_NETWORKS: usize = 200_000;

pub struct Learner {
    started: Instant,
    /// By `RegionId`.
    regions: Vec<Name>,
    networks: foldhash::HashMap<ClientNetwork, (Evidence, Seconds)>,
    placements: Placements,
    /// Rises with every change to `placements`, and `moves` with every move.
    pub changes: u64,
    pub moves: u64,
}

/// A move, as it is stored.
#[derive(Serialize, Deserialize)]
pub struct Moved(ClientNetwork, String, u16, u16);

impl Learner {
    pub fn new(config: &Config, stored: Vec<Moved>, now: Instant) -> Self {
        let placed = |Moved(network, region, millis, former)| {
            let moved = Move { region: config.region_named(&region)?, millis, former };
            Some((network, Placed::new(Some(moved), std::iter::empty())))
        };
        let placements: Placements =
            stored.into_iter().filter_map(placed).take(MAX_NETWORKS).collect();
        let networks = placements.keys().map(|network| (*network, Default::default())).collect();
        Self { started: now, regions: names(config), networks, placements, changes: 0, moves: 0 }
    }

    /// `unmeasured` is where the other rules put the client.
    pub fn learn(&mut self, from: RegionId, sample: Sample, unmeasured: RegionId, now: Instant) {
        let now = now.duration_since(self.started).as_secs() as Seconds;
        if self.networks.len() >= MAX_NETWORKS && !self.networks.contains_key(&sample.network) {
            self.forget_oldest();
        }
        let (evidence, heard) = self.networks.entry(sample.network).or_default();
        evidence.add(from, sample.host, sample.micros, now);
        *heard = now;
        let before = self.placements.get(&sample.network).and_then(|placed| placed.moved);
        let verdict = evidence.verdict(before.map_or(unmeasured, |moved| moved.region));
        let placed = Placed::new(verdict.or(before), evidence.fresh(now));
        self.moves += u64::from(verdict.is_some());
        self.changes += u64::from(self.placements.insert(sample.network, placed) != Some(placed));
    }

    pub fn placements(&self) -> &Placements {
        &self.placements
    }

    pub fn moved(&self) -> impl Iterator<Item = Moved> {
        self.placements.iter().filter_map(|(network, placed)| {
            let Move { region, millis, former } = placed.moved?;
            Some(Moved(*network, self.regions[region.index()].to_string(), millis, former))
        })
    }

    /// Regions are known by name, and what was measured from one that has gone is dropped.
    pub fn reload(&mut self, config: &Config, now: Instant) {
        if self.regions == names(config) {
            return;
        }
        let ids: Vec<_> = self.regions.iter().map(|name| config.region_named(name)).collect();
        let now = now.duration_since(self.started).as_secs() as Seconds;
        for (network, (evidence, _)) in &mut self.networks {
            evidence.renumber(|region| ids[region.index()]);
            let placed = self.placements.entry(*network).or_default();
            let moved =
                placed.moved.and_then(|it| Some(Move { region: ids[it.region.index()]?, ..it }));
            *placed = Placed::new(moved, evidence.fresh(now));
        }
        self.regions = names(config);
    }

    fn forget_oldest(&mut self) {
        let mut by_age: Vec<_> =
            self.networks.iter().map(|(network, (_, heard))| (*heard, *network)).collect();
        let (oldest, ..) =
            by_age.select_nth_unstable_by_key(MAX_NETWORKS / 10, |(heard, _)| *heard);
        for (_, network) in oldest {
            self.networks.remove(network);
            self.placements.remove(network);
        }
    }
}

fn names(config: &Config) -> Vec<Name> {
    config.regions.iter().map(|region| region.name.clone()).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn config(regions: &str) -> Config {
        let regions: String =
            regions.chars().map(|name| format!("{{ name = '{name}' }},")).collect();
        Config::parse(&format!("zone = 'cdn.test'\nregion = [{regions}]"), "cdn.toml".as_ref())
            .unwrap()
    }

    fn sample(network: u32, millis: u32) -> Sample {
        Sample {
            network: std::net::IpAddr::from((network << 8).to_be_bytes()).into(),
            host: 1,
            micros: millis * 1000,
        }
    }

    fn region_of(learner: &Learner, network: u32) -> Option<u16> {
        Some(learner.placements().get(&sample(network, 0).network)?.moved?.region.0)
    }

    #[test]
    fn a_move_follows_its_region_through_a_reload_and_a_restart() {
        let now = Instant::now();
        let mut learner = Learner::new(&config("ab"), Vec::new(), now);
        for (from, millis) in [(0, 100), (1, 10)].repeat(3) {
            learner.learn(RegionId(from), sample(1, millis), RegionId(0), now);
        }
        assert_eq!((region_of(&learner, 1), learner.moves), (Some(1), 1));
        learner.reload(&config("xab"), now);
        assert_eq!(region_of(&learner, 1), Some(2));
        let stored = serde_json::to_string(&learner.moved().collect::<Vec<_>>()).unwrap();
        assert_eq!(stored, r#"[["0.0.1.0","b",10,100]]"#);
        let restarted =
            |regions| Learner::new(&config(regions), serde_json::from_str(&stored).unwrap(), now);
        assert_eq!([region_of(&restarted("b"), 1), region_of(&restarted("a"), 1)], [Some(0), None]);
    }

    #[test]
    fn a_flood_of_networks_pushes_out_the_oldest() {
        let start = Instant::now();
        let mut learner = Learner::new(&config("a"), Vec::new(), start);
        let last = MAX_NETWORKS as u32 + 1000;
        for n in 0..=last {
            learner.learn(
                RegionId(0),
                sample(n, 1),
                RegionId(0),
                start + Duration::from_secs(n.into()),
            );
        }
        let is_known = |n| learner.placements().contains_key(&sample(n, 0).network);
        assert!(learner.networks.len() <= MAX_NETWORKS && !is_known(0) && is_known(last));
    }
}
