//! Whether a sibling is worth waiting for. No I/O and no clock.

use std::time::{Duration, Instant};

/// Queries in a row that it may leave unanswered, since datagrams get lost.
const STRIKES: u8 = 3;
/// A silent one is still asked this often, with nobody waiting.
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// After its HTTP port has failed.
const REST: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Standing {
    unanswered: u8,
    retried: Option<Instant>,
    resting_until: Option<Instant>,
}

impl Standing {
    pub fn note_query(&mut self, answered_in_time: bool) {
        self.unanswered = if answered_in_time { 0 } else { self.unanswered.saturating_add(1) };
    }

    pub fn note_failure(&mut self, now: Instant) {
        self.resting_until = Some(now + REST);
    }

    pub fn is_up(&self, now: Instant) -> bool {
        self.unanswered < STRIKES && self.resting_until.is_none_or(|until| now >= until)
    }

    /// Whether to send a query on the side.
    pub fn begin_retry(&mut self, now: Instant) -> bool {
        let is_due = self.retried.is_none_or(|last| now >= last + RETRY_EVERY);
        self.retried = if is_due { Some(now) } else { self.retried };
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_silences_in_a_row_put_it_out_until_it_answers_one_of_a_few_retries() {
        let (mut standing, now) = (Standing::default(), Instant::now());
        [false, false, true, false, false]
            .into_iter()
            .for_each(|answered| standing.note_query(answered));
        assert!(standing.is_up(now));
        standing.note_query(false);
        assert!(!standing.is_up(now));
        assert_eq!(
            [0, 999, 1000].map(|ms| standing.begin_retry(now + Duration::from_millis(ms))),
            [true, false, true]
        );
        standing.note_query(true);
        standing.note_failure(now);
        assert!(!standing.is_up(now) && standing.is_up(now + REST));
    }
}
