//! Memory over disk: a key-value store that knows no HTTP.
//!
//! Values are written through to the disk as they arrive, so that a crash loses only the last
//! moment's. docs/storage.md has the promises and the file format.

mod admission;
mod disk;
mod disks;
mod entry;
mod listing;
mod memory;
mod metrics;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::{Mutex, MutexGuard};
use prometheus::Registry;

use self::admission::Doorkeeper;
use self::disk::{Found, Ticket};
use self::disks::Disks;
use self::memory::Memory;
use self::metrics::{Metrics, TierMetrics};
use crate::caching::pix::FetchTime;
pub use entry::{DigestKey, Key, Part, SLICE_BYTES, Slices, Tier, Value};
pub use listing::Fate;

use crate::config::cache::{self, Admission};

/// Requests for this many other keys may pass between a key's first and its second.
const DOORKEEPER_KEYS: usize = 1 << 20;
/// The disk's policy hears of an entry's first two memory hits, and then of one in this many.
const HITS_PER_REMINDER: u32 = 64;

/// A handle to the store; clones share it. What is put through it takes its time to fetch.
pub struct Store<V: Value>(Arc<Tiers<V>>, FetchTime);

struct Tiers<V: Value> {
    memory: Arc<Memory<V>>,
    disks: Disks<V>,
    doorkeeper: Option<Mutex<Doorkeeper>>,
    /// The disk takes every value, and keeps more than memory would.
    prefers_disk: bool,
    /// Held while an object's entries change, so that the two tiers never disagree on a value.
    locks: [Mutex<()>; 256],
    sizes: [TierMetrics; 2],
}

/// Leave to add one value to the disk's queue, from [`Store::reserve`].
pub struct Room(Option<Ticket>);

impl<V: Value> Store<V> {
    /// Takes `folder` for this process alone, and blocks while it reads the index there.
    pub fn open(folder: &Path, config: &cache::Cache, registry: &Registry) -> anyhow::Result<Self> {
        let metrics = Metrics::register(registry)?;
        let capacity = usize::try_from(config.memory).unwrap_or(usize::MAX);
        let memory = Arc::new(Memory::new(config.policy, capacity, metrics.memory.clone()));
        let disks = Disks::open(folder, config, &metrics, &memory)?;
        let doorkeeper = (config.admission == Admission::SecondRequest)
            .then(|| Mutex::new(Doorkeeper::new(DOORKEEPER_KEYS)));
        let prefers_disk = doorkeeper.is_none() && config.disk / 2 >= config.memory;
        let sizes = [metrics.memory, metrics.disk];
        let locks = std::array::from_fn(|_| Mutex::new(()));
        Ok(Self(
            Arc::new(Tiers { memory, disks, doorkeeper, prefers_disk, locks, sizes }),
            FetchTime::default(),
        ))
    }

    pub fn costing(&self, time: FetchTime) -> Self {
        Self(self.0.clone(), time)
    }

    /// Whether a quarter of the larger tier is free.
    pub fn has_room(&self) -> bool {
        let larger = self.0.sizes.iter().max_by_key(|tier| tier.capacity.get());
        larger.is_some_and(|tier| tier.bytes.get() < tier.capacity.get() / 4 * 3)
    }

    /// The value, if memory has it.
    pub fn in_memory(&self, key: &Key) -> Option<Arc<V>> {
        let (value, hits) = self.0.memory.get(key)?;
        if hits <= 2 || hits.is_multiple_of(HITS_PER_REMINDER) {
            self.remind_disk(key, &value);
        }
        Some(value)
    }

    /// The value, from wherever it is. What the disk cannot give back intact is a miss.
    pub async fn get(&self, key: &Key) -> Option<(Arc<V>, Tier)> {
        if let Some(value) = self.in_memory(key) {
            return Some((value, Tier::Memory));
        }
        let disk = self.0.disks.of(key)?;
        loop {
            let located = match disk.find(key)? {
                Found::Queued(value) => return Some((value, Tier::Memory)),
                Found::Written(located) => located,
            };
            // Otherwise it was moved or dropped meanwhile, and the index knows which.
            if let Some(value) = disk.read(located).await.ok()? {
                let value = Arc::new(value);
                let _lock = self.lock(key);
                if disk.refresh(located) == Some(located) && !self.0.memory.contains(key) {
                    self.0.memory.insert(*key, &value, disk.fetch_time(key));
                }
                return Some((value, Tier::Disk));
            }
        }
    }

    /// Whether either tier has the key. This reads nothing, and does not count as a hit.
    pub fn contains(&self, key: &Key) -> bool {
        self.0.memory.contains(key) || self.0.disks.of(key).is_some_and(|disk| disk.contains(key))
    }

    /// Stores a value, once the disk's queue has room for it.
    pub async fn put(&self, key: Key, value: Arc<V>) {
        let room = self.reserve(&key, &value).await;
        self.insert(key, value, room);
    }

    /// As [`Self::put`], but memory takes the value only when it is first read,
    /// if the disk takes it now.
    pub async fn put_cold(&self, key: Key, value: Arc<V>) {
        match (
            self.reserve(&key, &value).await,
            self.0.disks.of(&key).filter(|_| self.0.prefers_disk),
        ) {
            (Room(Some(ticket)), Some(disk)) => {
                let _lock = self.lock(&key);
                self.0.memory.remove(&key);
                disk.write(key, value, ticket, self.1);
            }
            (room, _) => self.insert(key, value, room),
        }
    }

    /// Waits while a working disk is behind, which holds fills to the disk's pace.
    /// The room is good for any key of the same object.
    pub async fn reserve(&self, key: &Key, value: &V) -> Room {
        match self.0.disks.of(key) {
            Some(disk) => Room(disk.reserve(memory::cost(value)).await),
            None => Room(None),
        }
    }

    /// Stores a value at once, in place of any other under its key.
    pub fn insert(&self, key: Key, value: Arc<V>, room: Room) {
        let _lock = self.lock(&key);
        self.0.memory.insert(key, &value, self.1);
        let Some(disk) = self.0.disks.of(&key) else { return };
        let admitted = |door: &Mutex<Doorkeeper>| door.lock().knows(&key) || disk.contains(&key);
        match room.0.filter(|_| self.0.doorkeeper.as_ref().is_none_or(admitted)) {
            Some(ticket) => disk.write(key, value, ticket, self.1),
            None => disk.remove(&key),
        }
    }

    /// Forgets an entry. The disk follows within moments, and for certain by a [`flush`].
    ///
    /// [`flush`]: Self::flush
    pub fn remove(&self, key: &Key) {
        self.remove_if(key, || true);
    }

    /// Forgets all the slices of one body.
    pub fn remove_slices(&self, object: [u8; 20], Slices { version, count }: Slices) {
        // The count comes from an origin's word for a length, which may be absurd. Slices beyond
        // a terabyte are left to eviction.
        for index in 0..count.min(1 << 20) {
            self.remove(&Key { object, part: Part::Slice { version, index } });
        }
    }

    /// Returns once earlier values would outlast a kill, and earlier removals a power cut.
    pub async fn flush(&self) -> io::Result<()> {
        join_all(self.0.disks.all().map(|disk| disk.flush())).await.into_iter().collect()
    }

    fn remove_if(&self, key: &Key, unchanged: impl FnOnce() -> bool) -> bool {
        let _lock = self.lock(key);
        let unchanged = unchanged();
        if unchanged {
            self.0.memory.remove(key);
            if let Some(disk) = self.0.disks.of(key) {
                disk.remove(key);
            }
        }
        unchanged
    }

    /// Without this the most popular entries, which memory always answers for, would look unused
    /// to the disk. It also writes those that were not admitted, or that met a failing disk.
    fn remind_disk(&self, key: &Key, value: &Arc<V>) {
        let Some(disk) = self.0.disks.of(key).filter(|disk| disk.find(key).is_none()) else {
            return;
        };
        let Some(ticket) = disk.try_reserve(memory::cost(&**value)) else { return };
        let _lock = self.lock(key);
        if self.0.memory.holds(key, value) {
            disk.write(*key, value.clone(), ticket, self.1);
        }
    }

    fn lock(&self, key: &Key) -> MutexGuard<'_, ()> {
        self.0.locks[usize::from(key.object[0])].lock()
    }
}

impl<V: Value> Clone for Store<V> {
    fn clone(&self) -> Self {
        self.costing(self.1)
    }
}
