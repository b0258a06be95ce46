//! The state that requests share with the driver.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce, watch};

use super::budget::Budget;
use super::members::{Members, Place};
use super::metrics::Metrics;
use super::outbox::Outbox;
use super::records::Records;
use crate::config::Config;

/// What requests use without waking the driver.
pub struct Shared {
    pub own: Place,
    pub config: watch::Receiver<Arc<Config>>,
    pub members: ArcSwap<Members>,
    pub records: Arc<Mutex<Records>>,
    pub outbox: Mutex<Outbox>,
    pub announced: Notify,
    pub lookup_budget: Mutex<Budget>,
    /// Set once every member has been dialled, with or without success.
    pub joined: SetOnce<()>,
    pub metrics: Metrics,
}
