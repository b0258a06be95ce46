//! An estimate of a rate that is steady under noise and still quick after a real change.

use super::weight;

/// How many times shorter the memory of the average that looks for changes is.
const QUICKNESS: f64 = 8.0;
/// Standard deviations between the two averages that count as a change.
const SURPRISE: f64 = 4.0;
/// Events in one window that are enough for a first estimate.
const TELLING: f64 = 25.0;
/// The part of the memory that a fall must last. A stall on the way looks like one, and a burst
/// follows it, which must not find its key back on one edge.
const PATIENCE: f64 = 0.5;

/// Events a second.
///
/// A long average alone would take seconds to see a crowd, and a short one would move keys on every
/// ripple. So it keeps both, and starts the long one afresh when they differ by more than chance.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rate {
    steady: f64,
    quick: f64,
    /// The seconds that `steady` covers, while they are fewer than its memory.
    age: Option<f64>,
    /// The seconds for which `quick` has been too low for chance.
    low_for: f64,
}

/// A stretch of time, prepared once for all the rates that it updates.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    seconds: f64,
    memory: f64,
    steady: f64,
    quick: f64,
}

impl Window {
    pub fn new(seconds: f64, memory: f64) -> Self {
        let quick = weight(seconds, memory / QUICKNESS);
        Self { seconds, memory, steady: weight(seconds, memory), quick }
    }
}

impl Rate {
    pub fn get(&self) -> f64 {
        self.steady
    }

    /// Takes in the `events` of one window.
    pub fn update(&mut self, events: f64, window: &Window) {
        let sample = events / window.seconds;
        self.age = self.age.map(|age| age + window.seconds).filter(|&age| age < window.memory);
        let weight = self.age.map_or(window.steady, |age| window.seconds / age);
        self.steady += (sample - self.steady) * weight;
        self.quick += (sample - self.quick) * window.quick;

        // Arrivals are taken as Poisson. The second term keeps two or three from being news.
        let span = window.memory / QUICKNESS;
        let chance = SURPRISE * (self.steady / (2.0 * span)).sqrt() + 3.0 / span;
        let is_low = self.steady - self.quick > chance;
        self.low_for = if is_low { self.low_for + window.seconds } else { 0.0 };
        if self.quick - self.steady > chance || self.low_for > PATIENCE * window.memory {
            // The quick average still holds some of the old rate; a full window holds none.
            let telling = sample.max(self.steady) * window.seconds >= TELLING;
            let (rate, age) = if telling { (sample, window.seconds) } else { (self.quick, span) };
            *self = Self { steady: rate, quick: rate, age: Some(age), low_for: 0.0 };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The estimate after each tenth of a second of random arrivals.
    fn follow(rate: &mut Rate, truth: f64, ticks: usize) -> Vec<f64> {
        let mut random = fastrand::Rng::with_seed(1);
        let tick = |_| {
            let events = (0..10_000).filter(|_| random.f64() < truth / 100_000.0).count();
            rate.update(events as f64, &Window::new(0.1, 2.0));
            rate.get()
        };
        (0..ticks).map(tick).collect()
    }

    #[test]
    fn it_finds_a_rise_within_a_second_and_a_fall_within_two_and_then_holds_still() {
        let mut rate = Rate::default();
        for (truth, ticks) in [(3000.0, 10), (500.0, 20), (1000.0, 10)] {
            let estimates = follow(&mut rate, truth, 150);
            assert!(estimates[ticks..].iter().all(|rate| (rate / truth - 1.0).abs() < 0.12));
        }
        assert!(follow(&mut rate, 0.0, 20)[19] < 10.0);
    }
}
