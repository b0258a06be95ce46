//! Which entries the disk holds and where, kept in memory. It does no I/O.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use prometheus::IntCounter;

use super::Sizes;
use super::format::{Entry, ROW_BYTES, Slot};
use super::queues::Queues;
use super::table::{Place, Table};
use crate::caching::eviction::Policy;
use crate::caching::pix::FetchTime;
use crate::edge::store::Key;

/// The live entries, and the rows that have died since they were last asked for.
pub struct Index {
    table: Table,
    hasher: RandomState,
    segments: BTreeMap<u32, Segment>,
    dead: Vec<Slot>,
    evictions: IntCounter,
}

/// An entry as it was when it was looked up. Only one that was read from its row has its digest key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Located {
    pub entry: Entry,
}

#[derive(Default)]
struct Segment {
    live: u64,
    bytes: u64,
}

impl Index {
    pub fn new(policy: Policy, sizes: &Sizes, evictions: IntCounter) -> Self {
        let table = Table::new(Queues::new(policy, sizes.live, sizes.live.div_ceil(sizes.entries)));
        Self {
            table,
            hasher: RandomState::default(),
            segments: BTreeMap::new(),
            dead: Vec::new(),
            evictions,
        }
    }

    /// Looks a key up, which counts as a hit.
    pub fn find(&mut self, key: &Key) -> Option<Located> {
        let Place { slot, offset, length } = self.table.hit(self.hash(key))?;
        Some(Located {
            entry: Entry { key: *key, slot, offset, length, digest: Default::default() },
        })
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.table.peek(self.hash(key)).is_some()
    }

    pub fn fetch_time(&self, key: &Key) -> FetchTime {
        self.table.fetch_time(self.hash(key)).unwrap_or_default()
    }

    /// Where an entry is now, if its key is still there.
    pub fn refresh(&self, earlier: Located) -> Option<Located> {
        let Place { slot, offset, length } = self.table.peek(self.hash(&earlier.entry.key))?;
        Some(Located { entry: Entry { slot, offset, length, ..earlier.entry } })
    }

    /// Adds an entry in place of any other under its key, and evicts to make room.
    pub fn insert(&mut self, entry: Entry, time: FetchTime) {
        self.remove(&entry.key);
        let place = place(entry);
        if !self.table.could_hold(place) {
            return self.dead.push(entry.slot);
        }
        while let Some(evicted) = self.table.evict_for(place) {
            self.evictions.inc();
            self.vacate(evicted);
        }
        self.table.insert(self.hash(&entry.key), place, time);
        self.occupy(place);
    }

    pub fn remove(&mut self, key: &Key) {
        self.remove_hash(self.hash(key));
    }

    /// Points an entry at the copy of its record, unless it changed while that was made.
    pub fn relocate(&mut self, from: Located, to: Entry) {
        if self.refresh(from) == Some(from) {
            self.table.relocate(self.hash(&to.key), to.slot, to.offset);
            self.vacate(place(from.entry));
            self.occupy(place(to));
        } else {
            self.dead.push(to.slot);
        }
    }

    /// Notes rows that are in a file, but must not be found there after a restart.
    pub fn disown(&mut self, slots: impl IntoIterator<Item = Slot>) {
        self.dead.extend(slots);
    }

    pub fn has_dead(&self) -> bool {
        !self.dead.is_empty()
    }

    /// The rows to erase, leaving out those whose files have gone.
    pub fn take_dead(&mut self) -> Vec<Slot> {
        let mut dead = std::mem::take(&mut self.dead);
        dead.retain(|slot| self.segments.contains_key(&slot.segment));
        dead
    }

    /// Removes every entry that a segment still has.
    pub fn abandon(&mut self, segment: u32) {
        if self.segments.get(&segment).is_some_and(|it| it.live > 0) {
            self.table.hashes_in(segment).into_iter().for_each(|hash| self.remove_hash(hash));
        }
    }

    /// The first that has entries, from this number on.
    pub fn segment_from(&self, number: u32) -> Option<u32> {
        self.segments.range(number..).find(|(_, segment)| segment.live > 0).map(|(&id, _)| id)
    }

    /// Notes the size of a segment's two files.
    pub fn measure(&mut self, segment: u32, bytes: u64) {
        self.segments.entry(segment).or_default().bytes = bytes;
    }

    /// Notes that a segment's files are gone.
    pub fn forget(&mut self, segment: u32) {
        self.segments.remove(&segment);
    }

    pub fn empty_segments(&self) -> Vec<u32> {
        self.segments.iter().filter(|(_, segment)| segment.live == 0).map(|(&id, _)| id).collect()
    }

    pub fn oldest_segment(&self) -> Option<u32> {
        self.segments.keys().next().copied()
    }

    /// The segment that frees the most for each byte that is copied out of it.
    pub fn sparsest_segment(&self) -> Option<u32> {
        let headers = 2 * ROW_BYTES as u64;
        let wasteful = self.segments.iter().filter(|(_, it)| it.bytes > it.live + headers);
        wasteful.min_by_key(|(_, it)| (it.live << 16) / it.bytes).map(|(&id, _)| id)
    }

    /// The size of all the files.
    pub fn file_bytes(&self) -> u64 {
        self.segments.values().map(|segment| segment.bytes).sum()
    }

    pub fn entries(&self) -> usize {
        self.table.len()
    }

    fn hash(&self, key: &Key) -> u64 {
        self.hasher.hash_one(key)
    }

    fn remove_hash(&mut self, hash: u64) {
        if let Some(place) = self.table.remove(hash) {
            self.vacate(place);
        }
    }

    fn occupy(&mut self, place: Place) {
        self.segments.entry(place.slot.segment).or_default().live += place.bytes();
    }

    fn vacate(&mut self, place: Place) {
        if let Some(segment) = self.segments.get_mut(&place.slot.segment) {
            segment.live -= place.bytes();
        }
        // Evicted rows are erased too: a later removal of the key would not know of them.
        self.dead.push(place.slot);
    }
}

fn place(Entry { slot, offset, length, .. }: Entry) -> Place {
    Place { slot, offset, length }
}
