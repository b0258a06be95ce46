//! A token bucket of messages.

use std::time::{Duration, Instant};

/// Unspent messages are saved up for this long.
const BURST: Duration = Duration::from_secs(5);

/// A find saves a fetch from the origin, which is worth this many lookups.
pub const LOOKUPS_PER_FIND: u32 = 10;

pub struct Budget {
    per_message: Duration,
    /// What has been spent is paid off at this time.
    paid_off: Instant,
}

impl Budget {
    pub fn new(per_second: u32, now: Instant) -> Self {
        Self { per_message: Duration::from_secs(1) / per_second, paid_off: now }
    }

    /// Spends `messages`, or says when it could.
    pub fn spend(&mut self, messages: u32, now: Instant) -> Result<(), Instant> {
        let paid_off = self.paid_off.max(now) + self.per_message * messages;
        if paid_off > now + BURST {
            return Err(paid_off - BURST);
        }
        self.paid_off = paid_off;
        Ok(())
    }

    pub fn earn(&mut self, messages: u32) {
        let earlier = self.paid_off.checked_sub(self.per_message * messages);
        self.paid_off = earlier.unwrap_or(self.paid_off);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(budget: &mut Budget, now: Instant) -> usize {
        std::iter::from_fn(|| budget.spend(1, now).ok()).count()
    }

    #[test]
    fn it_allows_a_burst_and_then_its_rate() {
        let start = Instant::now();
        let mut budget = Budget::new(100, start);
        assert_eq!(drain(&mut budget, start), 500);
        assert_eq!(budget.spend(3, start), Err(start + Duration::from_millis(30)));
        assert_eq!(drain(&mut budget, start + Duration::from_secs(1)), 100);
        assert_eq!(drain(&mut budget, start + Duration::from_secs(3600)), 500);
    }

    #[test]
    fn earnings_refill_it_but_never_beyond_the_burst() {
        let now = Instant::now();
        let mut budget = Budget::new(100, now);
        budget.earn(30);
        assert_eq!(drain(&mut budget, now), 500);
        budget.earn(30);
        assert_eq!(drain(&mut budget, now), 30);
    }
}
