//! The announcements that this edge keeps for its region.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::edge::store::DigestKey;

/// As many keys as a table of 2^17 slots takes without growing.
const GENERATION_KEYS: usize = 114_688;
pub const HOLDERS_PER_KEY: usize = 3;
pub const NOBODY: Place = Place(0);

/// The first 64 bits of a place in the table's key space, which are enough to tell edges apart.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct Place(pub u64);

type Generation = HashMap<DigestKey, [Place; HOLDERS_PER_KEY], foldhash::fast::RandomState>;

/// The latest holders of each key, in two generations. The older one is dropped whole, so expiry
/// needs neither a time for each record nor a scan.
pub struct Records {
    young: Generation,
    old: Generation,
    turned: Instant,
}

impl Records {
    pub fn new(now: Instant) -> Self {
        Self { young: Generation::default(), old: Generation::default(), turned: now }
    }

    pub fn add(&mut self, key: DigestKey, holder: Place) {
        if self.young.len() == GENERATION_KEYS {
            self.old = std::mem::take(&mut self.young);
        }
        let earlier = || self.old.remove(&key).unwrap_or([NOBODY; HOLDERS_PER_KEY]);
        let holders = self.young.entry(key).or_insert_with(earlier);
        let replaced = holders.iter().position(|known| *known == holder);
        holders[..=replaced.unwrap_or(HOLDERS_PER_KEY - 1)].rotate_right(1);
        holders[0] = holder;
    }

    /// Latest first.
    pub fn holders(&self, key: &DigestKey) -> impl Iterator<Item = Place> + use<> {
        let holders = self.young.get(key).or_else(|| self.old.get(key)).copied();
        holders.into_iter().flatten().filter(|holder| *holder != NOBODY)
    }

    /// Each key with each of its holders, the latest of them last.
    pub fn all(&self) -> impl Iterator<Item = (DigestKey, Place)> {
        let pairs = self
            .old
            .iter()
            .chain(&self.young)
            .flat_map(|(key, holders)| holders.iter().rev().map(|holder| (*key, *holder)));
        pairs.filter(|(_, holder)| *holder != NOBODY)
    }

    /// Called often, it gives a record between half of `life` and all of it.
    pub fn expire(&mut self, life: Duration, now: Instant) {
        if now >= self.turned + life / 2 {
            self.old = std::mem::take(&mut self.young);
            self.turned = now;
        }
    }

    pub fn len(&self) -> usize {
        self.young.len() + self.old.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holders(records: &Records, key: u128) -> Vec<u64> {
        records.holders(&key.to_le_bytes()).map(|place| place.0).collect()
    }

    #[test]
    fn a_key_remembers_its_three_latest_holders_once_each() {
        let mut records = Records::new(Instant::now());
        [1, 2, 3, 4, 3].into_iter().for_each(|holder| records.add([0; 16], Place(holder)));
        assert_eq!(holders(&records, 0), [3, 4, 2]);
    }

    #[test]
    fn a_record_expires_unless_it_is_announced_again() {
        let (start, life) = (Instant::now(), Duration::from_secs(60));
        let mut records = Records::new(start);
        (0..2u128).for_each(|key| records.add(key.to_le_bytes(), Place(1)));
        records.expire(life, start + life / 2);
        assert_eq!(holders(&records, 1), [1]);
        records.add([0; 16], Place(2));
        records.expire(life, start + life);
        assert_eq!((holders(&records, 0), holders(&records, 1)), (vec![2, 1], vec![]));
    }

    #[test]
    fn a_storm_pushes_out_the_oldest_records() {
        let mut records = Records::new(Instant::now());
        let last = 3 * GENERATION_KEYS as u128;
        (1..=last).for_each(|key| records.add(key.to_le_bytes(), Place(1)));
        assert_eq!(records.len(), 2 * GENERATION_KEYS);
        assert_eq!((holders(&records, 1), holders(&records, last)), (vec![], vec![1]));
    }
}
