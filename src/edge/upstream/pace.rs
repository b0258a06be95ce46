//! How long an upstream takes: to its first byte, and for each byte after. No clock.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// The samples of each kind that count.
const LATEST: usize = 5;
/// A shorter transfer shows more of slow start than of the path.
pub const RATED_BYTES: u64 = 8 << 20;
/// An upstream that has been found slow is not measured again until this has passed.
const RATE_FOR: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Pace {
    first_bytes: VecDeque<Duration>,
    /// Bytes a second.
    rates: VecDeque<(Instant, f64)>,
}

impl Pace {
    pub fn answered_in(&mut self, time: Duration) {
        push(&mut self.first_bytes, time);
    }

    pub fn carried(&mut self, bytes: u64, time: Duration, now: Instant) {
        if bytes >= RATED_BYTES {
            push(&mut self.rates, (now, bytes as f64 / time.as_secs_f64().max(1e-6)));
        }
    }

    /// The median, so that neither a new connection nor one slow page decides.
    pub fn first_byte(&self) -> Option<Duration> {
        let mut times = Vec::from(self.first_bytes.clone());
        times.sort_unstable();
        times.get(times.len().checked_sub(1)? / 2).copied()
    }

    /// The least, which is the nearest that it comes to the round trip.
    pub fn round_trip(&self) -> Option<Duration> {
        self.first_bytes.iter().min().copied()
    }

    /// At the best recent rate, since a slow client can only have lowered one.
    pub fn time_for(&self, bytes: u64, now: Instant) -> Option<Duration> {
        let recent = self.rates.iter().filter(|(taken, _)| now < *taken + RATE_FOR);
        Duration::try_from_secs_f64(bytes as f64 / recent.map(|(_, rate)| *rate).reduce(f64::max)?)
            .ok()
    }
}

fn push<T>(samples: &mut VecDeque<T>, sample: T) {
    if samples.len() == LATEST {
        samples.pop_front();
    }
    samples.push_back(sample);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outliers_and_slow_clients_do_not_count_and_an_old_rate_lapses() {
        let (mut pace, now, ms) = (Pace::default(), Instant::now(), Duration::from_millis);
        assert_eq!((pace.first_byte(), pace.time_for(1, now)), (None, None));
        [160, 80, 81, 3000, 82].into_iter().for_each(|millis| pace.answered_in(ms(millis)));
        assert_eq!((pace.first_byte(), pace.round_trip()), (Some(ms(82)), Some(ms(80))));
        for (bytes, millis) in [(RATED_BYTES, 250), (RATED_BYTES, 9000), (1000, 0)] {
            pace.carried(bytes, ms(millis), now);
        }
        assert_eq!(pace.time_for(2 * RATED_BYTES, now), Some(ms(500)));
        assert_eq!(pace.time_for(1, now + RATE_FOR), None);
    }
}
