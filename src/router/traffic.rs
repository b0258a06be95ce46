//! The recent past, for the status page.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use serde::Serialize;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
const SAMPLES: usize = 300;
/// Seconds that a hit ratio is averaged over.
const MEMORY: f64 = 30.0;

#[derive(Default)]
pub struct History {
    samples: VecDeque<Sample>,
    next: Option<Instant>,
}

#[derive(Clone, Serialize)]
pub struct Sample {
    pub unix_millis: u64,
    /// What each region's edges carry.
    pub requests_per_second: BTreeMap<String, f64>,
    pub bytes_per_second: f64,
}

impl History {
    pub fn is_due(&self, now: Instant) -> bool {
        self.next.is_none_or(|next| now >= next)
    }

    pub fn record(&mut self, sample: Sample, now: Instant) {
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
        self.next = Some(now + SAMPLE_INTERVAL);
    }

    /// The `last` samples, oldest first.
    pub fn samples(&self, last: usize) -> Vec<Sample> {
        self.samples.range(self.samples.len().saturating_sub(last)..).cloned().collect()
    }
}

/// An edge's recent hit ratio, from the running totals in its reports.
#[derive(Default)]
pub struct HitRatio {
    last: Option<(Instant, [u64; 2])>,
    recent: [f64; 2],
}

impl HitRatio {
    pub fn update(&mut self, hits: u64, misses: u64, now: Instant) {
        let Some((then, [old_hits, old_misses])) = self.last.replace((now, [hits, misses])) else {
            return;
        };
        let kept = (-(now - then).as_secs_f64() / MEMORY).exp();
        // Totals that fell are those of a new process.
        let restarted = hits < old_hits || misses < old_misses;
        let added = if restarted { [hits, misses] } else { [hits - old_hits, misses - old_misses] };
        self.recent = [0, 1].map(|at| self.recent[at] * kept + added[at] as f64);
    }

    /// `None` after a few minutes without a request.
    pub fn get(&self) -> Option<f64> {
        let [hits, misses] = self.recent;
        (hits + misses > 0.01).then(|| hits / (hits + misses))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hit_ratio_is_of_recent_requests_and_survives_a_restart() {
        let (start, mut ratio) = (Instant::now(), HitRatio::default());
        ratio.update(0, 9000, start);
        assert_eq!(ratio.get(), None);
        ratio.update(3, 9001, start);
        assert_eq!(ratio.get(), Some(0.75));
        ratio.update(0, 4, start);
        assert_eq!(ratio.get(), Some(0.375));
        ratio.update(0, 4, start + Duration::from_secs(600));
        assert_eq!(ratio.get(), None);
    }
}
