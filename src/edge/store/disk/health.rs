//! Whether the disk is taking writes, and what the operator is told of its faults.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::IntGauge;
use tracing::{error, info, warn};

use crate::edge::store::metrics::Metrics;

/// A dying disk fails every read, and must not flood the log as well.
const QUIET: Duration = Duration::from_secs(10);

pub struct Health {
    folder: PathBuf,
    good: AtomicBool,
    up: IntGauge,
    warned: Mutex<Option<Instant>>,
    metrics: Metrics,
}

impl Health {
    pub fn new(folder: PathBuf, metrics: Metrics) -> Self {
        let up = metrics.disk_up(&folder);
        up.set(1);
        Self { folder, up, good: AtomicBool::new(true), warned: Mutex::new(None), metrics }
    }

    pub fn is_good(&self) -> bool {
        self.good.load(Relaxed)
    }

    /// Stops new writes. Returns whether the disk was good until now.
    pub fn fail(&self, reason: impl Display) -> bool {
        self.metrics.write_errors.inc();
        let was_good = self.good.swap(false, Relaxed);
        if was_good {
            self.metrics.set_up(&self.up, false);
            error!(
                "cannot write to the disk cache in {}: {reason}. New objects stay in memory only \
                 until it works again; free some space, lower `cache.disk`, or check the disk",
                self.folder.display()
            );
        }
        was_good
    }

    pub fn recover(&self) {
        self.metrics.set_up(&self.up, true);
        self.good.store(true, Relaxed);
        info!("the disk cache in {} works again", self.folder.display());
    }

    pub fn unreadable(&self, reason: impl Display) {
        self.metrics.read_errors.inc();
        self.warn(format_args!("cannot be read ({reason})"));
    }

    pub fn damaged(&self, entries: u64) {
        self.metrics.damaged.inc_by(entries);
        self.warn("has damaged entries");
    }

    fn warn(&self, problem: impl Display) {
        let mut warned = self.warned.lock();
        if warned.is_none_or(|at| at.elapsed() > QUIET) {
            *warned = Some(Instant::now());
            warn!(
                "the disk cache in {} {problem}; what is lost will be fetched again. If this goes \
                 on, check the disk",
                self.folder.display()
            );
        }
    }
}
