//! Finds the heaviest keys of a stream in fixed memory, with no lock.
//!
//! This is sample and hold (Estan and Varghese, 2002). A key takes a free slot when it first comes,
//! and is counted exactly from then on. Each drain frees the slots of the light keys. A heavy key
//! comes often, so it finds a slot before they run out, and keeps it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::placement::KeyId;

/// The slots that one key may take. Their tags fill half a cache line.
const WAYS: usize = 4;
const FREE: u64 = 0;

pub struct Tally {
    tags: Box<[[AtomicU64; WAYS]]>,
    slots: Box<[[Slot; WAYS]]>,
}

#[derive(Default)]
struct Slot {
    /// The key in three words, then the scope.
    owner: [AtomicU64; 4],
    requests: AtomicU64,
    bytes: AtomicU64,
}

/// What one key was counted for between two drains.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Count {
    pub key: KeyId,
    pub scope: u64,
    pub requests: u64,
    pub bytes: u64,
}

impl Tally {
    pub fn new(slots: usize) -> Self {
        let buckets = slots.div_ceil(WAYS).next_power_of_two();
        Self {
            tags: (0..buckets).map(|_| Default::default()).collect(),
            slots: (0..buckets).map(|_| Default::default()).collect(),
        }
    }

    /// One key in two scopes counts as two keys.
    #[inline]
    pub fn add(&self, key: KeyId, scope: u64, requests: u64, bytes: u64) {
        let Some(slot) = self.slot(key, scope) else { return };
        if requests > 0 {
            slot.requests.fetch_add(requests, Relaxed);
        }
        if bytes > 0 {
            slot.bytes.fetch_add(bytes, Relaxed);
        }
    }

    /// Takes the counts since the last drain. A key may come twice.
    ///
    /// An `add` that races with this may be lost or go to another key, which no rate notices.
    pub fn drain(&self) -> Vec<Count> {
        let (tags, slots) = (self.tags.as_flattened(), self.slots.as_flattened());
        let taken = self.taken();
        let mut counts: Vec<_> = taken.iter().map(|&at| slots[at as usize].take()).collect();
        let requests: u64 = counts.iter().map(|count| count.requests).sum();
        let bytes: u64 = counts.iter().map(|count| count.bytes).sum();
        // Each measure holds at most a quarter of the slots.
        let held = self.tags.len() as u64;
        let (light_requests, light_bytes) = (requests / held, bytes / held);
        let mut slot_tags = taken.iter().map(|&at| &tags[at as usize]);
        counts.retain(|count| {
            let Some(slot_tag) = slot_tags.next() else { return false };
            let whole = slot_tag.load(Relaxed) == tag(count.key, count.scope);
            if count.requests <= light_requests && count.bytes <= light_bytes {
                slot_tag.store(FREE, Relaxed);
            }
            whole && (count.requests > 0 || count.bytes > 0)
        });
        counts
    }

    /// The slots in use. It does not branch on them, since they lie at random.
    fn taken(&self) -> Vec<u32> {
        let tags = self.tags.as_flattened();
        let (mut taken, mut found) = (vec![0; tags.len()], 0);
        for (at, tag) in (0..).zip(tags) {
            taken[found] = at;
            found += usize::from(tag.load(Relaxed) != FREE);
        }
        taken.truncate(found);
        taken
    }

    #[inline]
    fn slot(&self, key: KeyId, scope: u64) -> Option<&Slot> {
        let tag = tag(key, scope);
        let bucket = (tag >> 32) as usize & (self.tags.len() - 1);
        let (tags, slots) = (&self.tags[bucket], &self.slots[bucket]);
        let seen = tags.each_ref().map(|tag| tag.load(Relaxed));
        if let Some(way) = seen.iter().position(|&seen| seen == tag) {
            return Some(&slots[way]);
        }
        let way = seen.iter().position(|&seen| seen == FREE)?;
        tags[way].compare_exchange(FREE, tag, Relaxed, Relaxed).ok()?;
        let [first, second] = key.words();
        let last = u32::from_be_bytes(key.as_bytes().as_chunks().0[4]);
        for (word, value) in slots[way].owner.iter().zip([first, second, last.into(), scope]) {
            word.store(value, Relaxed);
        }
        Some(&slots[way])
    }
}

impl Slot {
    fn take(&self) -> Count {
        let [first, second, last, scope] = self.owner.each_ref().map(|word| word.load(Relaxed));
        let mut key = [0; 20];
        key[..8].copy_from_slice(&first.to_be_bytes());
        key[8..16].copy_from_slice(&second.to_be_bytes());
        key[16..].copy_from_slice(&(last as u32).to_be_bytes());
        Count {
            key: KeyId::from_bytes(key),
            scope,
            requests: self.requests.swap(0, Relaxed),
            bytes: self.bytes.swap(0, Relaxed),
        }
    }
}

#[inline]
fn tag(key: KeyId, scope: u64) -> u64 {
    let [first, second] = key.words();
    (first ^ second ^ scope.wrapping_mul(0x9E37_79B9_7F4A_7C15)) | 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_with_a_hundredth_of_the_stream_is_counted_exactly_among_endless_others() {
        let (tally, hot) = (Tally::new(512), KeyId::new("hot"));
        let mut counted = 0;
        for window in 0..4_u32 {
            for request in 1..=20_000_u32 {
                let cold = || KeyId::from_parts([window.to_be_bytes(), request.to_be_bytes()]);
                tally.add(if request % 100 == 0 { hot } else { cold() }, 7, 1, 0);
            }
            let counts = tally.drain();
            assert!(counts.len() <= 512);
            counted = counts.iter().filter(|c| c.key == hot).map(|c| c.requests).sum();
        }
        assert_eq!(counted, 200);
    }

    #[test]
    fn scopes_are_counted_apart_and_a_drain_starts_afresh() {
        let (tally, key) = (Tally::new(16), KeyId::new("a"));
        tally.add(key, 1, 1, 10);
        tally.add(key, 2, 5, 0);
        tally.add(key, 1, 0, 10);
        let mut counts = tally.drain();
        counts.sort_by_key(|count| count.scope);
        let count = |scope, requests, bytes| Count { key, scope, requests, bytes };
        assert_eq!(counts, [count(1, 1, 20), count(2, 5, 0)]);
        assert_eq!(tally.drain(), []);
    }
}
