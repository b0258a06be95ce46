//! A node's log, kept in step with its file.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::{RwLock, RwLockReadGuard};
use prometheus::{IntCounter, Registry};
use tokio::sync::{Mutex, watch};

use super::journal::Journal;
use super::log::{Change, Log, MAX_WEIGHT};

/// Readers see a change only once it is on disk, so whatever a node says it has seen, it keeps.
pub struct Replica {
    log: RwLock<Log>,
    /// The log's count, for the hit path.
    count: AtomicU64,
    /// When the last purge came, or the node started.
    pub last_purge: RwLock<Instant>,
    /// Held from the planning of a change to its commit.
    disk: Arc<Mutex<Disk>>,
    /// The weight of all purges taken in since the start, and of those found unswept then.
    taken_in: watch::Sender<usize>,
    purges: IntCounter,
    gaps: IntCounter,
    write_errors: IntCounter,
}

enum Disk {
    /// A router's: a purge that cannot be written is refused.
    Required(Journal),
    /// An edge's: a purge that cannot be written is applied all the same. The file then stays as it
    /// is, which is safe, because the next run reads the rest from the routers again.
    Optional(Option<Journal>),
}

impl Replica {
    pub fn for_router(dir: &Path, registry: &Registry) -> anyhow::Result<Replica> {
        let (journal, head, entries) = Journal::open(dir)?;
        Replica::new(Log::new(head, entries, MAX_WEIGHT), Disk::Required(journal), registry)
    }

    pub fn for_edge(dir: &Path, registry: &Registry) -> anyhow::Result<Replica> {
        let (journal, head, entries) = match Journal::open(dir) {
            Ok((journal, head, entries)) => (Some(journal), head, entries),
            Err(error) => {
                tracing::warn!("{error:#}; until then, stored copies do not outlive a restart");
                Default::default()
            }
        };
        let failed = journal.is_none();
        let log = Log::new(head, entries, MAX_WEIGHT);
        let replica = Replica::new(log, Disk::Optional(journal), registry)?;
        replica.write_errors.inc_by(failed.into());
        Ok(replica)
    }

    fn new(log: Log, disk: Disk, registry: &Registry) -> anyhow::Result<Replica> {
        let counter = |name, help| -> prometheus::Result<_> {
            let counter = IntCounter::new(name, help)?;
            registry.register(Box::new(counter.clone()))?;
            Ok(counter)
        };
        Ok(Replica {
            count: log.head().count.into(),
            taken_in: watch::Sender::new(log.unswept_weight()),
            log: RwLock::new(log),
            last_purge: Instant::now().into(),
            disk: Arc::new(Mutex::new(disk)),
            purges: counter("waypost_purges_total", "Purges that this node has applied.")?,
            gaps: counter(
                "waypost_purge_gaps_total",
                "Times that this node could not learn what it had missed of a router's log.",
            )?,
            write_errors: counter(
                "waypost_purge_log_errors_total",
                "Failures to open or write the purge log.",
            )?,
        })
    }

    pub fn log(&self) -> RwLockReadGuard<'_, Log> {
        self.log.read()
    }

    pub fn count(&self) -> u64 {
        self.count.load(Ordering::SeqCst)
    }

    /// Signals every change.
    pub fn taken_in(&self) -> watch::Receiver<usize> {
        self.taken_in.subscribe()
    }

    /// Returns once `condition` holds.
    pub async fn wait_for(&self, condition: impl Fn(&Log) -> bool) {
        // The sender lives as long as `self`.
        let _ = self.taken_in().wait_for(|_| condition(&self.log())).await;
    }

    /// Plans, writes and commits one change. It runs to its end even if the caller gives up.
    pub async fn update(
        self: &Arc<Self>,
        plan: impl FnOnce(&Log) -> Option<Change> + Send + 'static,
    ) -> anyhow::Result<()> {
        let (replica, mut disk) = (self.clone(), self.disk.clone().lock_owned().await);
        tokio::task::spawn_blocking(move || replica.apply(&mut disk, plan)).await?
    }

    /// As [`Self::update`], for a node that is starting and may block.
    pub fn update_at_start(&self, plan: impl FnOnce(&Log) -> Option<Change>) -> anyhow::Result<()> {
        self.apply(&mut *self.disk.try_lock()?, plan)
    }

    fn apply(
        &self,
        disk: &mut Disk,
        plan: impl FnOnce(&Log) -> Option<Change>,
    ) -> anyhow::Result<()> {
        let Some(change) = plan(&self.log()) else { return Ok(()) };
        match disk {
            Disk::Required(journal) => {
                journal.write(&change).inspect_err(|_| self.write_errors.inc())?
            }
            Disk::Optional(journal) => {
                if let Some(Err(error)) = journal.as_mut().map(|journal| journal.write(&change)) {
                    tracing::warn!("{error:#}; purges are kept in memory until the next restart");
                    self.write_errors.inc();
                    *journal = None;
                }
            }
        }
        for router in &change.gaps {
            tracing::warn!(%router, "part of this router's purge log is out of reach; older copies are not trusted");
            self.gaps.inc();
        }
        self.purges.inc_by(change.added.len() as u64);
        if !change.added.is_empty() {
            *self.last_purge.write() = Instant::now();
        }
        let weight = change.weight();
        let mut log = self.log.write();
        log.commit(change);
        self.count.store(log.head().count, Ordering::SeqCst);
        drop(log);
        self.taken_in.send_modify(|total| *total += weight);
        Ok(())
    }
}
