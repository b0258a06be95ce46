//! Which entries the disk holds and where, kept in memory. It does no I/O.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::RandomState;
use parking_lot::Mutex;
use prometheus::IntCounter;

use super::Sizes;
use super::format::{Entry, ROW_BYTES, Slot};
use crate::caching::eviction::{Cache, Policy};
use crate::edge::store::Key;

/// How many entries a listing looks at while it holds the lock.
const PAGE: usize = 4096;

/// The live entries, and the rows that have died since they were last asked for.
pub struct Index {
    /// Maps a key's hash to its handle. Entries lie outside it so that compaction and listings
    /// can reach them without counting as hits. Keys with one hash evict each other.
    policy: Cache<u64, Handle>,
    hasher: RandomState,
    evicted: Arc<Mutex<Vec<Handle>>>,
    entries: Vec<Option<Entry>>,
    free: Vec<Handle>,
    segments: BTreeMap<u32, Segment>,
    dead: Vec<Slot>,
    least_weight: u64,
}

/// A position in `Index::entries`. It stays the same when the record moves.
type Handle = u32;

/// An entry as it was when it was looked up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Located {
    handle: Handle,
    pub entry: Entry,
}

#[derive(Default)]
struct Segment {
    /// Every entry that was ever here; those that have gone now name another slot, or nothing.
    handles: Vec<Handle>,
    live: u64,
    bytes: u64,
}

impl Index {
    pub fn new(policy: Policy, sizes: &Sizes, evictions: IntCounter) -> Self {
        let evicted = Arc::new(Mutex::new(Vec::new()));
        let sink = evicted.clone();
        let capacity = usize::try_from(sizes.live).unwrap_or(usize::MAX);
        Self {
            policy: Cache::shared(policy, capacity, 1, move |&handle| {
                evictions.inc();
                sink.lock().push(handle);
            }),
            hasher: RandomState::default(),
            evicted,
            entries: Vec::new(),
            free: Vec::new(),
            segments: BTreeMap::new(),
            dead: Vec::new(),
            least_weight: sizes.live.div_ceil(sizes.entries),
        }
    }

    /// Looks a key up, which counts as a hit.
    pub fn find(&self, key: &Key) -> Option<Located> {
        self.at(self.policy.get(&self.hasher.hash_one(key))?).filter(|at| at.entry.key == *key)
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.policy.contains(&self.hasher.hash_one(key))
    }

    /// Where an entry is now, if it is still there.
    pub fn refresh(&self, earlier: Located) -> Option<Located> {
        self.at(earlier.handle).filter(|now| now.entry.key == earlier.entry.key)
    }

    /// Adds an entry in place of any other under its key, and evicts to make room.
    pub fn insert(&mut self, entry: Entry) {
        self.remove(&entry.key);
        let handle = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            (self.entries.len() - 1) as Handle
        });
        self.occupy(handle, entry);
        let weight = entry.bytes().max(self.least_weight) as usize;
        if !self.policy.insert(self.hasher.hash_one(entry.key), handle, weight) {
            self.release(handle);
        }
        let evicted = std::mem::take(&mut *self.evicted.lock());
        evicted.into_iter().for_each(|handle| self.release(handle));
    }

    pub fn remove(&mut self, key: &Key) {
        if let Some(handle) = self.policy.remove(&self.hasher.hash_one(key)) {
            self.release(handle);
        }
    }

    /// Points an entry at the copy of its record, unless it changed while that was made.
    pub fn relocate(&mut self, from: Located, to: Entry) {
        if self.refresh(from) == Some(from) {
            self.vacate(from.handle);
            self.occupy(from.handle, to);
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

    /// One page of the heads and variants, or `None` past the last.
    pub fn heads(&self, page: usize) -> Option<Vec<Located>> {
        let handles = page * PAGE..self.entries.len().min((page + 1) * PAGE);
        let entries = handles.clone().filter_map(|handle| self.at(handle as Handle));
        (!handles.is_empty()).then(|| entries.filter(|at| !at.entry.key.part.is_slice()).collect())
    }

    /// The live entries of a segment, in the order of their records.
    pub fn residents(&self, segment: u32) -> Vec<Located> {
        let handles = self.segments.get(&segment).into_iter().flat_map(|segment| &segment.handles);
        let mut residents: Vec<_> = handles.filter_map(|&handle| self.at(handle)).collect();
        residents.retain(|at| at.entry.slot.segment == segment);
        residents.sort_unstable_by_key(|at| at.entry.slot);
        residents.dedup();
        residents
    }

    /// Removes every entry of a segment.
    pub fn abandon(&mut self, segment: u32) {
        self.residents(segment).iter().for_each(|at| self.remove(&at.entry.key));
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
        self.entries.len() - self.free.len()
    }

    fn at(&self, handle: Handle) -> Option<Located> {
        self.entries[handle as usize].map(|entry| Located { handle, entry })
    }

    fn occupy(&mut self, handle: Handle, entry: Entry) {
        let segment = self.segments.entry(entry.slot.segment).or_default();
        segment.handles.push(handle);
        segment.live += entry.bytes();
        self.entries[handle as usize] = Some(entry);
    }

    fn vacate(&mut self, handle: Handle) {
        let Some(entry) = self.entries[handle as usize].take() else { return };
        if let Some(segment) = self.segments.get_mut(&entry.slot.segment) {
            segment.live -= entry.bytes();
        }
        // Evicted rows are erased too: a later removal of the key would not know of them.
        self.dead.push(entry.slot);
    }

    fn release(&mut self, handle: Handle) {
        self.vacate(handle);
        self.free.push(handle);
    }
}
