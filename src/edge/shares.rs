//! Divides a bound among services, so that none can use it up.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;

use crate::config::Name;

/// What a service may have whatever the others do.
const AT_LEAST: usize = 64;

#[derive(Default)]
pub struct Shares {
    total: Arc<AtomicUsize>,
    by_service: DashMap<Name, Arc<AtomicUsize>>,
}

/// Counts until it is dropped.
pub struct Share([Arc<AtomicUsize>; 2]);

impl Shares {
    /// A service may have as much as it leaves free: half of `bound` alone, a third if there are two.
    pub fn has_room(&self, service: &Name, bound: usize) -> bool {
        self.of(service) < AT_LEAST.max(bound.saturating_sub(self.total.load(Relaxed)))
    }

    pub fn of(&self, service: &Name) -> usize {
        self.by_service.get(service).map_or(0, |own| own.load(Relaxed))
    }

    pub fn take(&self, service: &Name) -> Share {
        let known = self.by_service.get(service).map(|own| own.clone());
        let own =
            known.unwrap_or_else(|| self.by_service.entry(service.clone()).or_default().clone());
        let counts = [own, self.total.clone()];
        counts.iter().for_each(|count| _ = count.fetch_add(1, Relaxed));
        Share(counts)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.iter().for_each(|count| _ = count.fetch_sub(1, Relaxed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::FromText;

    #[test]
    fn each_greedy_service_leaves_room_for_the_next() {
        let shares = Shares::default();
        let grab = |name| -> Vec<Share> {
            let name = Name::from_text(name).unwrap();
            std::iter::from_fn(|| shares.has_room(&name, 1000).then(|| shares.take(&name)))
                .collect()
        };
        let held = ["a", "b", "c", "d", "e"].map(grab);
        assert_eq!(held.each_ref().map(Vec::len), [500, 250, 125, 64, 64]);
        drop(held);
        assert_eq!(grab("e").len(), 500);
    }
}
