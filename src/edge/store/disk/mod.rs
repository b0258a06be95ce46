//! The disk tier: records appended to segment files by one thread, and found by an index in memory.
//!
//! foyer's own disk tier cannot list its keys, and drops writes that come faster than it flushes;
//! tests/waypost/store/foyer.rs shows what else.

mod folder;
mod format;
mod health;
mod index;
mod load;
mod queues;
mod segment;
mod shared;
mod sizes;
mod table;
mod writer;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use self::folder::Folder;
use self::health::Health;
use self::index::Index;
pub use self::index::Located;
pub use self::load::discard;
pub use self::shared::Ticket;
use self::shared::{Job, Shared, State};
use self::sizes::Sizes;
use self::writer::Writer;
use super::metrics::Metrics;
use super::{Key, Value};
use crate::caching::pix::FetchTime;
use crate::config::cache::Cache;

/// A disk that takes longer than this over one read or one batch of writes has stalled.
const STALL: Duration = Duration::from_secs(5);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(30);
/// Reads that may be waiting for the device at once, each on a thread.
const READERS: usize = 32;

/// The side of the tier that requests use. The writer stops soon after this is dropped.
pub struct Disk<V>(Arc<Shared<V>>);

pub enum Found<V> {
    Queued(Arc<V>),
    Written(Located),
}

impl<V: Value> Disk<V> {
    /// It takes `size` of the config's total. `index_takes` is told the memory of all indexes.
    pub fn open(
        path: &Path,
        size: u64,
        is_ours: impl Fn(&Key) -> bool,
        config: &Cache,
        metrics: Metrics,
        index_takes: impl Fn(usize) + Send + 'static,
    ) -> anyhow::Result<Self> {
        let folder = Folder::lock(path)?;
        let sizes = Sizes::new(config, size);
        let health = Health::new(path.to_owned(), metrics.clone());
        let mut index = Index::new(config.policy, &sizes, metrics.disk.evictions.clone());
        let next_segment = load::load(&folder, &mut index, &health, is_ours)?;
        load::warn_of_shortfalls(&folder, &index, size, &sizes);
        metrics.disk.capacity.add(size as i64);
        let shared = Arc::new(Shared {
            folder,
            sizes,
            state: Mutex::new(State {
                index,
                queued: HashMap::new(),
                jobs: VecDeque::new(),
                job_bytes: 0,
                urgent: true,
                busy_since: None,
                closed: false,
            }),
            wake_writer: Condvar::new(),
            queue_room: Arc::new(Semaphore::new(sizes.queue)),
            readers: Arc::new(Semaphore::new(READERS)),
            health,
            metrics,
        });
        Writer::spawn(shared.clone(), next_segment, Box::new(index_takes))?;
        Ok(Self(shared))
    }

    /// Looks a key up, which counts as a hit.
    pub fn find(&self, key: &Key) -> Option<Found<V>> {
        let state = &mut *self.0.state.lock();
        match state.queued.get(key) {
            Some(value) => Some(Found::Queued(value.clone())),
            None => state.index.find(key).map(Found::Written),
        }
    }

    pub fn contains(&self, key: &Key) -> bool {
        let state = self.0.state.lock();
        state.queued.contains_key(key) || state.index.contains(key)
    }

    /// Where an entry is now, unless it has gone or a newer value is queued.
    pub fn refresh(&self, earlier: Located) -> Option<Located> {
        let state = self.0.state.lock();
        state.index.refresh(earlier).filter(|now| !state.queued.contains_key(&now.entry.key))
    }

    /// The written heads and variants of the first segment from this number on, with the number to go on
    /// from. It blocks. What compaction moves meanwhile goes to a later segment.
    pub fn heads_from(&self, number: u32) -> io::Result<Option<(Vec<Located>, u32)>> {
        let Some(segment) = self.0.state.lock().index.segment_from(number) else { return Ok(None) };
        let mut heads = self.0.residents(segment)?;
        heads.retain(|at| !at.entry.key.part.is_slice());
        Ok(Some((heads, segment.saturating_add(1))))
    }

    pub fn for_each_queued(&self, mut visit: impl FnMut(&V)) {
        self.0.state.lock().queued.values().for_each(|value| visit(value));
    }

    /// `None` means that the entry is no longer at that place: it has moved, or was damaged.
    pub async fn read(&self, at: Located) -> io::Result<Option<V>> {
        let shared = &self.0;
        let mut record = Vec::new();
        if shared.folder.read_cached(&at.entry, &mut record) {
            return shared.decode(at, Ok(record));
        }
        if shared.readers.available_permits() == 0 {
            if !shared.health.is_good() {
                return Err(ErrorKind::ResourceBusy.into());
            }
            // Those who wait for a turn hold no buffer.
            record = Vec::new();
        }
        let read = async {
            let turn = shared.readers.clone().acquire_owned().await.map_err(io::Error::other)?;
            // Allocated here, as memory freed to a passing thread's arena is seldom used again.
            record.reserve_exact(at.entry.length as usize - record.len());
            let shared = shared.clone();
            let read = tokio::task::spawn_blocking(move || {
                let _turn = turn;
                shared.folder.read(&at.entry, &mut record).map(|()| record)
            });
            read.await?
        };
        shared.decode(at, timeout(STALL, read).await.unwrap_or_else(|late| Err(late.into())))
    }

    /// [`read`](Self::read) for a thread that may block.
    pub fn read_blocking(&self, at: Located) -> io::Result<Option<V>> {
        self.0.decode(at, self.0.read_record(at))
    }

    /// Waits for room in the queue. `None` if the disk is failing, or could never hold as much.
    pub async fn reserve(&self, bytes: usize) -> Option<Ticket> {
        if let Some(ticket) = self.try_reserve(bytes) {
            return Some(ticket);
        }
        let shared = &self.0;
        let mut room = pin!(shared.queue_room.clone().acquire_many_owned(self.share(bytes)?));
        while shared.health.is_good() {
            if let Ok(permit) = timeout(STALL / 10, &mut room).await {
                return permit.ok().map(Ticket::from);
            }
            if shared.state.lock().busy_since.is_some_and(|since| since.elapsed() > STALL) {
                shared.health.fail(format_args!("a write has taken more than {STALL:?}"));
            }
        }
        shared.metrics.skipped.inc();
        None
    }

    /// Room in the queue, if there is some now.
    pub fn try_reserve(&self, bytes: usize) -> Option<Ticket> {
        let share = self.share(bytes).filter(|_| self.0.health.is_good())?;
        self.0.queue_room.clone().try_acquire_many_owned(share).ok().map(Ticket::from)
    }

    pub fn write(&self, key: Key, value: Arc<V>, ticket: Ticket, fetch_time: FetchTime) {
        let mut state = self.0.state.lock();
        state.queued.insert(key, value.clone());
        state.job_bytes += ticket.room.num_permits();
        state.jobs.push_back(Job::Write(key, value, Ticket { fetch_time, ..ticket }));
        // The writer is woken for the first of a batch and for the last, not for each.
        if state.jobs.len() == 1 || state.job_bytes >= self.0.sizes.batch {
            self.0.wake_writer.notify_one();
        }
    }

    pub fn fetch_time(&self, key: &Key) -> FetchTime {
        self.0.state.lock().index.fetch_time(key)
    }

    pub fn remove(&self, key: &Key) {
        let mut state = self.0.state.lock();
        state.queued.remove(key);
        state.index.remove(key);
        if state.index.has_dead() {
            self.0.hurry(&mut state);
        }
    }

    pub async fn flush(&self) -> io::Result<()> {
        let (done, outcome) = oneshot::channel();
        {
            let mut state = self.0.state.lock();
            // A stalled writer would let these pile up.
            if state.busy_since.is_some_and(|since| since.elapsed() > FLUSH_TIMEOUT) {
                return Err(ErrorKind::TimedOut.into());
            }
            state.jobs.push_back(Job::Flush(done));
            self.0.hurry(&mut state);
        }
        timeout(FLUSH_TIMEOUT, outcome).await?.map_err(io::Error::other)?
    }

    fn share(&self, bytes: usize) -> Option<u32> {
        let Sizes { live, queue, .. } = self.0.sizes;
        (bytes as u64 <= live).then_some(bytes.min(queue) as u32)
    }
}

impl<V> Drop for Disk<V> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.closed = true;
        self.0.hurry(&mut state);
    }
}
