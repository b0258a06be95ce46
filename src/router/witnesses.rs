//! The other routers that reach a node which this one does not.
//!
//! Then the path is at fault and not the node, and its clients are better off with it than with a
//! region that may lie beyond the same cut.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Routers get a dying node's last answers at different times, though less than this apart.
const OUTLIVED_BY: Duration = Duration::from_secs(1);
/// Holds a slow probe by the witness, and a slow exchange with it.
const LIFE: Duration = Duration::from_secs(5);

/// When the node last answered each of them.
#[derive(Debug, Default)]
pub struct Witnesses(BTreeMap<String, Instant>);

impl Witnesses {
    /// The node answered `router` at `theirs`, and this router at `ours`.
    ///
    /// Only an answer well after ours shows that the node lives, so a death is noticed no later for
    /// a router that has yet to notice it. Once shown, that holds while the path heals.
    pub fn add(&mut self, router: &str, theirs: Instant, ours: Instant) {
        if theirs > ours + OUTLIVED_BY || self.at(theirs).next().is_some() {
            self.0.insert(router.into(), theirs);
        }
    }

    pub fn remove(&mut self, router: &str) {
        self.0.remove(router);
    }

    /// Their names.
    pub fn at(&self, now: Instant) -> impl Iterator<Item = &str> {
        let fresh = self.0.iter().filter(move |(_, answered)| now < **answered + LIFE);
        fresh.map(|(router, _)| router.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_router_that_is_slow_to_notice_a_death_is_no_witness() {
        let (ours, mut witnesses) = (Instant::now(), Witnesses::default());
        witnesses.add("ns2", ours + Duration::from_millis(700), ours);
        assert_eq!(witnesses.at(ours + Duration::from_secs(1)).count(), 0);
    }

    #[test]
    fn a_witness_counts_through_the_healing_and_until_it_falls_silent() {
        let (start, mut witnesses) = (Instant::now(), Witnesses::default());
        let at = |seconds| start + Duration::from_secs(seconds);
        witnesses.add("ns2", at(2), at(0));
        witnesses.add("ns2", at(6), at(6));
        assert_eq!(witnesses.at(at(10)).collect::<Vec<_>>(), ["ns2"]);
        assert_eq!(witnesses.at(at(11)).count(), 0);
        witnesses.add("ns2", at(12), at(12));
        assert_eq!(witnesses.at(at(12)).count(), 0);
    }
}
