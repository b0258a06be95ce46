//! When a server that takes connections is left out all the same. No I/O and no clock.

use std::time::{Duration, Instant};

/// Failures in a row.
const OUT_AFTER: u32 = 3;
/// The pause before each trial.
const TRIAL_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Strikes {
    count: u32,
    /// `None` while a trial runs.
    next_trial: Option<Instant>,
}

impl Strikes {
    pub fn is_out(&self) -> bool {
        self.count >= OUT_AFTER
    }

    pub fn succeed(&mut self) {
        *self = Self::default();
    }

    /// One that `is_grave` puts it out at once.
    pub fn fail(&mut self, is_grave: bool, now: Instant) {
        self.count = if is_grave { OUT_AFTER } else { OUT_AFTER.min(self.count + 1) };
        self.next_trial = self.is_out().then_some(now + TRIAL_AFTER);
    }

    /// If this is true, the caller makes a trial and reports how it went.
    pub fn begin_trial(&mut self, now: Instant) -> bool {
        self.next_trial.take_if(|due| now >= *due).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_failures_in_a_row_put_it_out_until_one_trial_at_a_time_succeeds() {
        let (mut strikes, start) = (Strikes::default(), Instant::now());
        for _ in 0..2 {
            strikes.succeed();
            (0..2).for_each(|_| strikes.fail(false, start));
            assert!(!strikes.is_out() && !strikes.begin_trial(start + TRIAL_AFTER));
        }
        strikes.fail(false, start);
        let trials = [start, start + TRIAL_AFTER, start + 9 * TRIAL_AFTER]
            .map(|now| strikes.begin_trial(now));
        assert_eq!((strikes.is_out(), trials), (true, [false, true, false]));
        strikes.succeed();
        assert!(!strikes.is_out());
    }
}
