//! Tells a first request from a later one, so that one-off objects need not wear the disk.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;

use super::{Key, Part};

/// With four probes, this takes at most 1 new key in 200 for an old one.
const BITS_PER_KEY: usize = 16;
const PROBES: u64 = 4;

/// A pair of Bloom filters: when the newer is full, the older is forgotten.
pub struct Doorkeeper {
    newer: Vec<u64>,
    older: Vec<u64>,
    added: usize,
    hasher: RandomState,
}

impl Doorkeeper {
    /// Remembers at least the last `keys` keys.
    pub fn new(keys: usize) -> Self {
        let filter = || vec![0; (keys * BITS_PER_KEY).div_ceil(64).max(1)];
        Self { newer: filter(), older: filter(), added: 0, hasher: RandomState::default() }
    }

    /// Notes the key, and says whether it had been noted before.
    pub fn knows(&mut self, key: &Key) -> bool {
        // A body that is fetched again may be given a new version.
        let part = match key.part {
            Part::Slice { index, .. } => Part::Slice { version: 0, index },
            head => head,
        };
        let hash = self.hasher.hash_one(Key { part, ..*key });
        let bits = self.newer.len() * 64;
        let probes = (0..PROBES).map(|probe| {
            let bit = ((hash >> 32) + probe * (hash & 0xffff_ffff | 1)) as usize % bits;
            (bit / 64, 1 << (bit % 64))
        });
        let holds = |filter: &[u64]| probes.clone().all(|(word, bit)| filter[word] & bit != 0);
        if holds(&self.newer) {
            return true;
        }
        let known = holds(&self.older);
        if self.added == bits / BITS_PER_KEY {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.fill(0);
            self.added = 0;
        }
        probes.for_each(|(word, bit)| self.newer[word] |= bit);
        self.added += 1;
        known
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::head;
    use super::*;

    #[test]
    fn recent_keys_are_known_and_an_endless_stream_of_new_ones_is_not() {
        let mut doorkeeper = Doorkeeper::new(1000);
        let mistaken = (0..20_000).filter(|&n| doorkeeper.knows(&head(n))).count();
        assert!(mistaken < 400, "{mistaken}");
        assert!((19_900..20_000).all(|n| doorkeeper.knows(&head(n))));
    }
}
