//! What requests and the writer share: the index, and the queue of writes.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashMap;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::folder::Folder;
use super::format;
use super::health::Health;
use super::index::{Index, Located};
use super::sizes::Sizes;
use crate::caching::pix::FetchTime;
use crate::edge::store::metrics::Metrics;
use crate::edge::store::{Key, Value};

/// A share of the queue, given back when its value has been written.
pub struct Ticket {
    pub(super) room: OwnedSemaphorePermit,
    pub(super) fetch_time: FetchTime,
}

impl From<OwnedSemaphorePermit> for Ticket {
    fn from(room: OwnedSemaphorePermit) -> Self {
        Self { room, fetch_time: FetchTime::default() }
    }
}

pub struct Shared<V> {
    pub folder: Folder,
    pub sizes: Sizes,
    pub state: Mutex<State<V>>,
    pub wake_writer: Condvar,
    pub queue_room: Arc<Semaphore>,
    pub readers: Arc<Semaphore>,
    pub health: Health,
    pub metrics: Metrics,
}

/// No I/O is done while this is locked.
pub struct State<V> {
    pub index: Index,
    /// The latest value of each key that has a write to come. It hides the index's entry.
    pub queued: HashMap<Key, Arc<V>>,
    pub jobs: VecDeque<Job<V>>,
    /// The size of the writes in `jobs`.
    pub job_bytes: usize,
    /// Whether the writer should not wait for a fuller batch.
    pub urgent: bool,
    pub busy_since: Option<Instant>,
    pub closed: bool,
}

pub enum Job<V> {
    Write(Key, Arc<V>, Ticket),
    Flush(oneshot::Sender<io::Result<()>>),
}

impl<V> Shared<V> {
    pub fn hurry(&self, state: &mut State<V>) {
        state.urgent = true;
        self.wake_writer.notify_one();
    }

    /// The live entries of a segment, in the order of their records. It reads the segment's rows.
    pub fn residents(&self, segment: u32) -> io::Result<Vec<Located>> {
        /// How many are looked up while the lock is held.
        const PAGE: usize = 1024;
        let rows = match self.folder.load(segment) {
            Ok(loaded) => loaded.entries,
            Err(error) if is_lost(&error) || error.kind() == ErrorKind::InvalidData => Vec::new(),
            Err(error) => return Err(error),
        };
        let mut residents = Vec::new();
        for page in rows.chunks(PAGE) {
            let state = self.state.lock();
            residents.extend(
                page.iter()
                    .map(|&entry| Located { entry })
                    .filter(|&at| state.index.refresh(at) == Some(at)),
            );
        }
        Ok(residents)
    }

    pub fn read_record(&self, at: Located) -> io::Result<Vec<u8>> {
        let mut record = Vec::new();
        self.folder.read(&at.entry, &mut record).map(|()| record)
    }

    /// Drops an entry that can never be read. One that met a passing fault stays.
    pub fn decode(&self, at: Located, record: io::Result<Vec<u8>>) -> io::Result<Option<V>>
    where
        V: Value,
    {
        match record.map(|record| format::decode(&at.entry.key, record)) {
            Ok(Some(value)) => return Ok(Some(value)),
            Err(error) if !is_lost(&error) => {
                self.health.unreadable(&error);
                return Err(error);
            }
            Ok(None) | Err(_) => self.drop_damaged(at),
        }
        Ok(None)
    }

    pub fn drop_damaged(&self, at: Located) {
        let mut state = self.state.lock();
        if state.index.refresh(at) == Some(at) {
            state.index.remove(&at.entry.key);
            drop(state);
            self.health.damaged(1);
        }
    }
}

impl<V> State<V> {
    /// Whether `value` has been neither replaced nor removed since it was queued.
    pub fn is_queued(&self, key: &Key, value: &Arc<V>) -> bool {
        self.queued.get(key).is_some_and(|queued| Arc::ptr_eq(queued, value))
    }
}

pub fn is_lost(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof)
        || error.raw_os_error() == Some(libc::EIO)
}
