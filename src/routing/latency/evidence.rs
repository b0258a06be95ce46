//! One network's round trips, and the verdict on them.
//!
//! Queues only ever add time, so each host counts with its least. A region counts with the median
//! of its hosts, so that no one host decides for its neighbours.

use smallvec::SmallVec;

use super::placed::Move;
use crate::config::RegionId;
use crate::fleet::latency::{ENOUGH_SAMPLES, MAX_HOSTS};

/// Seconds on the learner's clock.
pub type Seconds = u32;

/// A host's least round trip stands for this long, and then the next sample takes its place.
const LEAST_FOR: Seconds = 1800;
/// A region is worth measuring again after this long.
const FRESH_FOR: Seconds = 6 * 3600;
const KEPT_FOR: Seconds = 24 * 3600;
/// A region must have measured this many hosts, or as many as any region has.
const QUORUM: usize = 3;
/// A move costs cold caches, so it must save this much, and a sixth of the round trip.
const MARGIN_MICROS: u32 = 5000;
/// Of all regions together. The oldest gives way.
const MAX_READINGS: usize = 64;

#[derive(Default)]
pub struct Evidence(Vec<Reading>);

/// One host, as one region sees it.
struct Reading {
    region: RegionId,
    host: u8,
    samples: u8,
    least: u32,
    taken: Seconds,
}

impl Evidence {
    pub fn add(&mut self, region: RegionId, host: u8, micros: u32, now: Seconds) {
        self.0.retain(|it| now - it.taken < KEPT_FOR);
        if let Some(known) = self.0.iter_mut().find(|it| (it.region, it.host) == (region, host)) {
            known.samples = known.samples.saturating_add(1);
            if micros <= known.least || now - known.taken >= LEAST_FOR {
                (known.least, known.taken) = (micros, now);
            }
            return;
        }
        let is_full = self.of(region).count() >= MAX_HOSTS;
        if is_full || self.0.len() >= MAX_READINGS {
            let candidates =
                self.0.iter().enumerate().filter(|(_, it)| !is_full || it.region == region);
            if let Some((oldest, _)) = candidates.min_by_key(|(_, it)| it.taken) {
                self.0.remove(oldest);
            }
        }
        self.0.push(Reading { region, host, samples: 1, least: micros, taken: now });
    }

    /// The regions that need not measure it again yet.
    pub fn fresh(&self, now: Seconds) -> impl Iterator<Item = RegionId> {
        let recent = self.0.iter().filter(move |it| now - it.taken < FRESH_FOR);
        recent.map(|it| it.region).filter(|&region| self.medians(region).is_some())
    }

    /// Where it should go from `current`, if anywhere.
    pub fn verdict(&self, current: RegionId) -> Option<Move> {
        // Between two middle hosts, the doubt goes to staying.
        let [former, _] = self.medians(current)?;
        let others = self.0.iter().map(|it| it.region).filter(|&region| region != current);
        let (micros, region) = others
            .filter_map(|region| Some((self.medians(region)?[1], region)))
            .min_by_key(|it| it.0)?;
        let millis = |micros: u32| micros.div_ceil(1000).try_into().unwrap_or(u16::MAX);
        (micros < former.saturating_sub(MARGIN_MICROS.max(former / 6))).then(|| Move {
            region,
            millis: millis(micros),
            former: millis(former),
        })
    }

    /// After a reload. `None` drops a region.
    pub fn renumber(&mut self, new: impl Fn(RegionId) -> Option<RegionId>) {
        self.0.retain_mut(|it| new(it.region).map(|region| it.region = region).is_some());
    }

    /// The lower and the upper median. `None` if too little is known.
    fn medians(&self, region: RegionId) -> Option<[u32; 2]> {
        let mut least: SmallVec<[u32; MAX_HOSTS]> = self.of(region).map(|it| it.least).collect();
        let samples: u32 = self.of(region).map(|it| u32::from(it.samples)).sum();
        let hosts = least.len();
        let has_quorum =
            hosts >= QUORUM || self.0.iter().all(|it| self.of(it.region).count() <= hosts);
        least.sort_unstable();
        (has_quorum && samples >= ENOUGH_SAMPLES.into())
            .then(|| [least[(hosts - 1) / 2], least[hosts / 2]])
    }

    fn of(&self, region: RegionId) -> impl Iterator<Item = &Reading> {
        self.0.iter().filter(move |it| it.region == region)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOME: RegionId = RegionId(0);
    const OTHER: RegionId = RegionId(1);

    /// Each is a region, a host and milliseconds, and is sampled three times.
    fn verdict(readings: &[(RegionId, u8, u32)]) -> Option<RegionId> {
        let mut evidence = Evidence::default();
        for (region, host, millis) in readings.repeat(3) {
            evidence.add(region, host, millis * 1000, 0);
        }
        evidence.verdict(HOME).map(|it| it.region)
    }

    #[test]
    fn a_move_needs_both_regions_measured_and_a_clear_margin() {
        assert_eq!(verdict(&[(HOME, 1, 100), (OTHER, 1, 20)]), Some(OTHER));
        assert_eq!(verdict(&[(HOME, 1, 100), (OTHER, 1, 90)]), None);
        assert_eq!(verdict(&[(HOME, 1, 6), (OTHER, 1, 2)]), None);
        assert_eq!(verdict(&[(OTHER, 1, 2)]), None);
    }

    #[test]
    fn no_one_client_moves_its_neighbours_whatever_it_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for neighbours in 1..12 {
            let mut evidence = Evidence::default();
            (1..=neighbours).for_each(|host| evidence.add(HOME, host, 30_000, 0));
            evidence.add(HOME, 0, 30_000, 0);
            for now in (0..2000).map(|step| step * 10) {
                evidence.add(
                    if random.bool() { HOME } else { OTHER },
                    0,
                    random.u32(..900_000),
                    now,
                );
                let host = random.u8(1..=neighbours);
                match random.u8(..50) {
                    0 => evidence.add(OTHER, host, 120_000, now),
                    _ => evidence.add(HOME, host, 30_000, now),
                }
                assert_eq!(evidence.verdict(HOME), None);
            }
        }
    }

    #[test]
    fn a_path_that_has_grown_longer_is_believed_in_the_end() {
        let mut evidence = Evidence::default();
        for (region, millis) in [(HOME, 10), (OTHER, 50)].repeat(3) {
            evidence.add(region, 1, millis * 1000, 0);
        }
        evidence.add(HOME, 1, 200_000, 60);
        assert_eq!(evidence.verdict(HOME), None);
        evidence.add(HOME, 1, 200_000, LEAST_FOR);
        assert_eq!(evidence.verdict(HOME), Some(Move { region: OTHER, millis: 50, former: 200 }));
    }
}
