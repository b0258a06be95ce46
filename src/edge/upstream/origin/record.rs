//! What an origin's requests have shown of it. No I/O and no clock.

use std::time::{Duration, Instant};

/// An origin that has answered nothing for this long, while it was asked, is probed.
pub const DOUBT_AFTER: Duration = Duration::from_secs(1);
/// After this long, a crowd that waits for it is limited.
const STALLED_AFTER: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Record {
    answered: Option<Instant>,
    /// When the first request was sent since the last answer.
    asked: Option<Instant>,
    /// It takes connections, but has let a request time out and answered none meanwhile.
    silent_until: Option<Instant>,
}

impl Record {
    pub fn sent(&mut self, now: Instant) {
        self.asked.get_or_insert(now);
    }

    pub fn answered(&mut self, now: Instant) {
        (self.answered, self.asked, self.silent_until) = (Some(now), None, None);
    }

    /// The silence is remembered for twice as long as it lasted, in which time the revalidations that
    /// go on in the background confirm it or end it.
    pub fn timed_out(&mut self, sent: Instant, now: Instant) {
        if !self.has_answered_since(sent) {
            self.silent_until = Some(now + 2 * (now - sent));
        }
    }

    pub fn has_answered_since(&self, time: Instant) -> bool {
        self.answered.is_some_and(|answered| answered >= time)
    }

    pub fn is_silent(&self, now: Instant) -> bool {
        self.silent_until.is_some_and(|until| now < until)
    }

    pub fn is_doubted(&self, now: Instant) -> bool {
        self.asked.is_some_and(|asked| now >= asked + DOUBT_AFTER)
    }

    pub fn is_stalled(&self, now: Instant) -> bool {
        self.asked.is_some_and(|asked| now >= asked + STALLED_AFTER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slow_url_is_no_outage_while_others_are_answered() {
        let (mut record, start) = (Record::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        record.sent(at(0));
        record.answered(at(30));
        record.timed_out(at(0), at(60));
        assert!(!record.is_silent(at(60)) && !record.is_stalled(at(60)));
        record.sent(at(61));
        record.timed_out(at(61), at(121));
        assert!(record.is_silent(at(240)) && record.is_stalled(at(66)));
        assert!(!record.is_silent(at(241)));
    }
}
