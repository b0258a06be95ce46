//! How one hot key's requests are dealt out to its edges.

use std::fmt::Display;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::Decision;
use super::counters::UNITS;
use crate::config::{EdgeId, ServiceId};

/// All of a key's traffic. Every width of an answer divides it.
const WHOLE: u64 = UNITS << 20;
/// 2^32 over the golden ratio. Its multiples cover a circle more evenly than random numbers do.
const GOLDEN_STEP: u32 = 0x9E37_79B9;
/// Characters of a key that are kept for the status page.
const MAX_TEXT: usize = 200;

pub struct Spread {
    stops: Vec<Stop>,
    width: u64,
    pub dealer: Arc<Dealer>,
}

struct Stop {
    edge: EdgeId,
    /// The sum of the shares so far, out of `WHOLE`.
    end: u64,
    spilled: bool,
}

/// The part of a spread that outlives a table.
#[derive(Default)]
pub struct Dealer {
    turn: AtomicU32,
    pub text: OnceLock<String>,
    /// One more than the id of the key's service, or 0. A key is a hash, so only a request tells.
    service: AtomicU32,
}

impl Dealer {
    pub fn service(&self) -> Option<ServiceId> {
        self.service.load(Relaxed).checked_sub(1).map(|id| ServiceId(id as u16))
    }

    pub fn set_service(&self, service: ServiceId) {
        self.service.store(u32::from(service.0) + 1, Relaxed);
    }
}

impl Spread {
    /// `shares` add up to 1. `home` is where the key would go if load were no matter.
    pub fn new(shares: &[(EdgeId, f64)], home: &[EdgeId], dealer: Arc<Dealer>) -> Self {
        let mut sum = 0.0;
        let stop = |&(edge, share): &(EdgeId, f64)| {
            sum += share;
            Stop { edge, end: (sum * WHOLE as f64).round() as u64, spilled: !home.contains(&edge) }
        };
        let mut stops: Vec<_> = shares.iter().map(stop).collect();
        if let Some(last) = stops.last_mut() {
            last.end = WHOLE;
        }
        Self { stops, width: home.len().max(1) as u64, dealer }
    }

    /// Lays the shares end to end and picks the edges under evenly spaced points, so that each
    /// edge gets its share whether an answer has one edge or several.
    #[inline]
    pub fn next<T: Display>(&self, text: impl FnOnce() -> T) -> Decision {
        if self.dealer.text.get().is_none() {
            // Another thread may be first, with the same text.
            self.dealer.text.set(text().to_string().chars().take(MAX_TEXT).collect()).ok();
        }
        let spacing = WHOLE / self.width;
        let first = (u64::from(self.dealer.turn.fetch_add(GOLDEN_STEP, Relaxed)) * spacing) >> 32;
        let mut decision = Decision::default();
        for point in (0..self.width).map(|nth| first + nth * spacing) {
            let stop = self.stops.get(self.stops.partition_point(|stop| stop.end <= point));
            if let Some(stop) = stop.filter(|stop| decision.edges().last() != Some(&stop.edge)) {
                decision.push(stop.edge);
                decision.spilled |= stop.spilled;
            }
        }
        decision
    }

    pub fn shares(&self) -> impl Iterator<Item = (EdgeId, f64)> + '_ {
        self.stops.iter().scan(0, |start, stop| {
            let share = stop.end.saturating_sub(std::mem::replace(start, stop.end));
            Some((stop.edge, share as f64 / WHOLE as f64))
        })
    }
}
