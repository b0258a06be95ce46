//! When to order a certificate, and when to try again.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::matching::Rate;

/// How long the other routers leave a first order to the leading one.
const LEADERS_TURN: Duration = Duration::from_secs(3600);
/// With these, a name stays within five failed validations an hour, which is what CAs allow.
const FIRST_PAUSE: Duration = Duration::from_secs(15);
const MAX_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Debug, PartialEq, Eq)]
pub enum Need {
    None,
    /// The leading router orders it.
    Due,
    /// Any router orders it: the leading one may be unable to reach the CA.
    Overdue,
}

/// `validity` and `now` are in Unix seconds.
pub fn need(validity: Option<Range<i64>>, now: i64, uptime: Duration) -> Need {
    let urgent = if uptime < LEADERS_TURN { Need::Due } else { Need::Overdue };
    let Some(Range { start, end }) = validity else { return urgent };
    match end - now {
        left if left > (end - start) / 3 => Need::None,
        left if left > (end - start) / 6 => Need::Due,
        _ => urgent,
    }
}

/// What orders that have failed before may take of an account's 300 in three hours: twice this at most. The
/// services' own names and renewals have it once, and customers' new names once more.
pub const RETRIES: Rate = Rate { requests: 30, per: Duration::from_hours(3) };

#[derive(Default)]
pub struct Backoff {
    pause: Duration,
    until: Option<Instant>,
}

impl Backoff {
    /// Returns the pause before the next try.
    pub fn fail(&mut self, now: Instant) -> Duration {
        self.pause = (self.pause * 4).clamp(FIRST_PAUSE, MAX_PAUSE);
        self.until = Some(now + self.pause);
        self.pause
    }

    /// The operator may have mended the cause.
    pub fn forgive(&mut self) {
        self.until = None;
    }

    pub fn waits(&self, now: Instant) -> bool {
        self.until.is_some_and(|until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_leader_renews_at_two_thirds_and_any_router_at_five_sixths() {
        let at = |day| need(Some(0..90), day, LEADERS_TURN);
        assert_eq!([59, 60, 74, 75].map(at), [Need::None, Need::Due, Need::Due, Need::Overdue]);
    }

    #[test]
    fn routers_that_start_together_place_one_order() {
        assert_eq!(need(None, 0, Duration::ZERO), Need::Due);
        assert_eq!(need(None, 0, LEADERS_TURN), Need::Overdue);
    }

    #[test]
    fn a_failing_name_is_tried_five_times_in_its_first_hour() {
        let (start, mut backoff) = (Instant::now(), Backoff::default());
        let seconds = (0..3600).map(|second| start + Duration::from_secs(second));
        let tries = seconds.filter(|&now| !backoff.waits(now) && !backoff.fail(now).is_zero());
        assert_eq!(tries.count(), 5);
    }
}
