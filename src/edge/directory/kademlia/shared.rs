//! The state that requests share with the driver.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce, watch};

use super::members::Members;
use super::outbox::{Entry, Outbox};
use crate::config::Config;
use crate::edge::directory::budget::Budget;
use crate::edge::directory::metrics::Metrics;
use crate::edge::directory::records::Place;
use crate::edge::directory::records::Records;
use crate::edge::distances::Distances;

/// What requests use without waking the driver.
pub struct Shared {
    pub own: Place,
    pub config: watch::Receiver<Arc<Config>>,
    pub distances: Distances,
    pub members: ArcSwap<Members>,
    pub records: Mutex<Records>,
    pub outbox: Mutex<Outbox>,
    pub announced: Notify,
    pub lookup_budget: Mutex<Budget>,
    /// Set once every member has been dialled, with or without success.
    pub joined: SetOnce<()>,
    pub metrics: Metrics,
}

impl Shared {
    pub fn announce(&self, entry: Entry, size: u64, abroad: bool) {
        let queued = self.outbox.lock().push(entry, size, abroad);
        if queued.keep_here {
            self.records.lock().add(entry.key, entry.holder);
        }
        self.metrics.dropped.inc_by(queued.dropped);
        self.announced.notify_one();
    }
}
