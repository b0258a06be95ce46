//! Whether an edge knows enough to serve what it has stored. Time is an argument, in milliseconds
//! since the start, counted from 1 so that 0 can stand for any time before it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// A process that shows no sign of life for this long was frozen. It is shorter than a purge waits
/// for an edge, so an edge that a purge gave up on notices.
const FROZEN_AFTER: u64 = 2_000;
/// How long requests wait for the routers after a start or a freeze.
const SETTLE_WITHIN: u64 = 1_000;

/// The times that decide trust, readable without a lock.
pub struct Trust {
    /// The last sign of life.
    awake: AtomicU64,
    /// The start, or the end of the last freeze.
    woke: AtomicU64,
    /// When the latest poll was sent that left nothing more to read from its router.
    heartbeat: AtomicU64,
    /// Every router has been polled since this time, with or without success.
    all_tried: AtomicU64,
}

/// What is known about a copy that no purge in the log names.
#[derive(Debug, PartialEq, Eq)]
pub enum Standing {
    Trusted,
    Doubted,
    /// The routers are being asked, and are worth waiting for until this time.
    Unsettled(u64),
}

/// When, in this run, a copy was last known to be right.
#[derive(Clone, Copy)]
pub struct Validated {
    pub at: u64,
    /// A peer's word renews no lease, or two cut-off edges could keep a copy alive between them.
    pub by_origin: bool,
}

impl Trust {
    pub fn new() -> Trust {
        Trust { awake: 1.into(), woke: 1.into(), heartbeat: 0.into(), all_tried: 0.into() }
    }

    /// Notes a sign of life, and returns the time of the start or of the last thaw. Requests call
    /// it too, because after a freeze they may run before any timer does.
    pub fn woke(&self, now: u64) -> u64 {
        let awake = self.awake.load(SeqCst);
        if now > awake + FROZEN_AFTER {
            self.woke.fetch_max(now, SeqCst);
        }
        // Seldom written, so that cores keep sharing the line.
        if now > awake + 100 {
            self.awake.fetch_max(now, SeqCst);
        }
        self.woke.load(SeqCst)
    }

    pub fn note_heartbeat(&self, sent: u64) {
        self.heartbeat.fetch_max(sent, SeqCst);
    }

    pub fn note_all_tried(&self, since: u64) {
        self.all_tried.fetch_max(since, SeqCst);
    }

    pub fn heartbeat(&self) -> u64 {
        self.heartbeat.load(SeqCst)
    }

    pub fn holds_lease(&self, lease: Option<u64>, now: u64) -> bool {
        lease.is_none_or(|lease| within(lease, self.heartbeat(), now))
    }

    pub fn standing(&self, copy: Validated, lease: Option<u64>, now: u64) -> Standing {
        let woke = self.woke(now);
        if copy.at < woke {
            // The first router to answer may be the one that lacks a purge.
            if self.all_tried.load(SeqCst) < woke && now < woke + SETTLE_WITHIN {
                return Standing::Unsettled(woke + SETTLE_WITHIN);
            }
            if self.heartbeat() < woke {
                return Standing::Doubted;
            }
        }
        let confirmed = copy.by_origin && lease.is_some_and(|lease| within(lease, copy.at, now));
        if confirmed || self.holds_lease(lease, now) {
            Standing::Trusted
        } else {
            Standing::Doubted
        }
    }
}

fn within(lease: u64, since: u64, now: u64) -> bool {
    since != 0 && now < since.saturating_add(lease)
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: Validated = Validated { at: 0, by_origin: false };

    /// An edge that heard from its routers at time 5, and has run without them until `now`.
    fn cut_off_until(now: u64) -> Trust {
        let trust = Trust::new();
        trust.note_heartbeat(5);
        trust.note_all_tried(5);
        (1..now).step_by(250).for_each(|tick| assert_eq!(trust.woke(tick), 1));
        trust
    }

    #[test]
    fn copies_from_before_the_start_wait_for_the_routers_and_then_are_doubted() {
        let trust = Trust::new();
        assert_eq!(trust.standing(OLD, None, 10), Standing::Unsettled(1_001));
        assert_eq!(trust.standing(OLD, None, 1_001), Standing::Doubted);
        let new = Validated { at: 5, by_origin: true };
        assert_eq!(trust.standing(new, None, 10), Standing::Trusted);
        trust.note_heartbeat(1_200);
        assert_eq!(trust.standing(OLD, None, 1_300), Standing::Trusted);
    }

    #[test]
    fn the_first_router_to_answer_does_not_end_the_wait() {
        let trust = Trust::new();
        trust.note_heartbeat(2);
        assert_eq!(trust.standing(OLD, None, 10), Standing::Unsettled(1_001));
        trust.note_all_tried(2);
        assert_eq!(trust.standing(OLD, None, 10), Standing::Trusted);
    }

    #[test]
    fn without_a_lease_a_cut_off_edge_keeps_serving() {
        assert_eq!(cut_off_until(600_000).standing(OLD, None, 600_000), Standing::Trusted);
    }

    #[test]
    fn a_lease_runs_from_the_heartbeat_or_from_the_origins_word() {
        let standing = |copy, now| cut_off_until(now).standing(copy, Some(30_000), now);
        assert_eq!(standing(OLD, 30_004), Standing::Trusted);
        assert_eq!(standing(OLD, 30_005), Standing::Doubted);
        assert_eq!(standing(Validated { at: 20_000, by_origin: true }, 49_999), Standing::Trusted);
        assert_eq!(standing(Validated { at: 20_000, by_origin: true }, 50_000), Standing::Doubted);
        assert_eq!(standing(Validated { at: 20_000, by_origin: false }, 30_005), Standing::Doubted);
    }

    #[test]
    fn after_a_freeze_only_a_poll_sent_since_restores_trust() {
        let trust = cut_off_until(1_000);
        let copy = Validated { at: 900, by_origin: true };
        assert_eq!(trust.standing(copy, None, 9_000), Standing::Unsettled(10_000));
        trust.note_heartbeat(950);
        assert_eq!(trust.standing(copy, None, 10_000), Standing::Doubted);
        trust.note_heartbeat(9_001);
        assert_eq!(trust.standing(copy, None, 10_000), Standing::Trusted);
    }
}
