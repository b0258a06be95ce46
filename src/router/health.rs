//! Whether a node is up, judged from probes so that neither a lost one nor a flapping node moves keys.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::fleet::report;
use crate::routing::Controller;

pub const INTERVAL: Duration = report::INTERVAL;
/// For what brings no load report: other routers, and caches that are not Waypost.
pub const SLOW_INTERVAL: Duration = Controller::EXCHANGE;
/// A node is down once it has failed this many probes in a row, and been silent for `SILENCE`.
const FAILURES: u32 = 2;
const SILENCE: Duration = Duration::from_secs(1);
/// How long a node must answer before it is back. Each recent outage doubles it.
const FIRST_HOLD: Duration = Duration::from_secs(1);
const MAX_DOUBLINGS: u32 = 6;
/// One outage is forgiven for each such time that the node stays up.
const FORGIVEN_AFTER: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Up,
    /// It was told to stop, and serves only those who already have its address.
    Leaving,
    Down,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Finding {
    Serving,
    Leaving,
    Failed(String),
}

#[derive(Debug, Clone)]
pub struct Health {
    state: State,
    since: Instant,
    /// Or when the watch began.
    last_answer: Instant,
    has_answered: bool,
    failures: u32,
    /// The start of the present run of good probes.
    good_since: Option<Instant>,
    outages: u32,
    fault: Option<String>,
}

impl Health {
    /// A node counts as up until it is shown to be down.
    pub fn new(now: Instant) -> Self {
        Self {
            state: State::Up,
            since: now,
            last_answer: now,
            has_answered: false,
            failures: 0,
            good_since: None,
            outages: 0,
            fault: None,
        }
    }

    /// For an edge that is added while the router runs, and may well not have started yet.
    pub fn unproven(now: Instant) -> Self {
        Self { state: State::Down, fault: Some("it has not answered yet".into()), ..Self::new(now) }
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// When it entered its state.
    pub fn since(&self) -> Instant {
        self.since
    }

    pub fn last_answer(&self) -> Option<Instant> {
        self.has_answered.then_some(self.last_answer)
    }

    pub fn silent_since(&self) -> Instant {
        self.last_answer
    }

    /// It is down, or may be about to be.
    pub fn is_missed(&self) -> bool {
        self.state == State::Down || self.failures > 0
    }

    /// Why its last failed probe failed, while it is down.
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref().filter(|_| self.state == State::Down)
    }

    /// Returns whether the state changed.
    pub fn observe(&mut self, finding: Finding, now: Instant) -> bool {
        self.has_answered |= finding == Finding::Serving;
        let next = match finding {
            Finding::Failed(fault) => self.fail(fault, now),
            Finding::Leaving => {
                (self.last_answer, self.failures, self.good_since) = (now, 0, None);
                State::Leaving
            }
            Finding::Serving => {
                (self.last_answer, self.failures) = (now, 0);
                let good_for = now - *self.good_since.get_or_insert(now);
                if self.state == State::Down && good_for < self.hold() {
                    State::Down
                } else {
                    State::Up
                }
            }
        };
        if next == self.state {
            return false;
        }
        if self.state == State::Up {
            let forgiven = (now - self.since).as_secs() / FORGIVEN_AFTER.as_secs();
            self.outages = self.outages.saturating_sub(forgiven.try_into().unwrap_or(u32::MAX));
            // A node that said it would leave is not flapping.
            self.outages = (self.outages + u32::from(next == State::Down)).min(MAX_DOUBLINGS + 1);
        }
        (self.state, self.since) = (next, now);
        true
    }

    fn fail(&mut self, fault: String, now: Instant) -> State {
        (self.failures, self.fault) = (self.failures.saturating_add(1), Some(fault));
        if self.failures < FAILURES {
            return self.state;
        }
        self.good_since = None;
        if now - self.last_answer >= SILENCE { State::Down } else { self.state }
    }

    fn hold(&self) -> Duration {
        FIRST_HOLD * (1 << self.outages.saturating_sub(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::router::deadline::ALLOWANCE;

    struct Watch {
        health: Health,
        now: Instant,
    }

    fn watch() -> Watch {
        let now = Instant::now();
        Watch { health: Health::new(now), now }
    }

    fn failed() -> Finding {
        Finding::Failed("refused".into())
    }

    impl Watch {
        fn probe(&mut self, after: Duration, finding: Finding) -> State {
            self.now += after;
            self.health.observe(finding, self.now);
            self.health.state()
        }

        fn until(&mut self, state: State, finding: Finding) -> Duration {
            let start = self.now;
            while self.probe(INTERVAL, finding.clone()) != state {}
            self.now - start
        }

        fn outage(&mut self) -> Duration {
            self.until(State::Down, failed());
            self.until(State::Up, Finding::Serving)
        }
    }

    #[test]
    fn one_lost_probe_changes_nothing() {
        let mut watch = watch();
        for _ in 0..100 {
            assert_eq!(watch.probe(ALLOWANCE, failed()), State::Up);
            assert_eq!(watch.probe(INTERVAL, Finding::Serving), State::Up);
        }
    }

    #[test]
    fn a_killed_or_frozen_node_is_down_within_three_seconds() {
        assert!(watch().until(State::Down, failed()) <= Duration::from_secs(1));
        let mut frozen = watch();
        frozen.probe(SLOW_INTERVAL + ALLOWANCE, failed());
        assert_eq!(frozen.probe(ALLOWANCE, failed()), State::Down);
        assert!(SLOW_INTERVAL + 2 * ALLOWANCE < Duration::from_millis(2900));
    }

    #[test]
    fn a_node_that_keeps_flapping_stays_out_longer_until_it_is_forgiven() {
        let mut watch = watch();
        let holds: Vec<_> = (0..9).map(|_| watch.outage().as_secs()).collect();
        assert_eq!(holds, [1, 2, 4, 8, 16, 32, 64, 64, 64]);
        watch.probe(FORGIVEN_AFTER * 7, Finding::Serving);
        assert_eq!(watch.outage().as_secs(), 1);
    }

    #[test]
    fn a_restart_that_was_announced_is_no_flap() {
        let mut watch = watch();
        for _ in 0..5 {
            assert_eq!(watch.probe(INTERVAL, Finding::Leaving), State::Leaving);
            assert_eq!(watch.outage().as_secs(), 1);
        }
    }
}
