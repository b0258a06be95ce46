//! Whether an origin is there, found out on the side so that no client pays for it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::Uri;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tower_service::Service;

use super::connector::Connector;
use super::record::Record;
use crate::edge::upstream::failure::Failure;

/// The pause after each probe.
const PROBE_EVERY: Duration = Duration::from_secs(1);

pub struct Health {
    record: Mutex<Record>,
    /// False from a failure to connect until a connection or an answer.
    reachable: watch::Sender<bool>,
    probing: AtomicBool,
    probe: Probe,
    /// If not, it always counts as reachable: nobody wants a stranger's server probed every second.
    is_watched: bool,
}

/// Opens a connection, and closes it.
#[derive(Clone)]
pub struct Probe {
    pub connector: Connector,
    pub uri: Uri,
    pub within: Duration,
}

impl Health {
    pub fn new(probe: Probe, is_watched: bool) -> Arc<Self> {
        let (record, probing) = Default::default();
        Arc::new(Self { record, reachable: watch::Sender::new(true), probing, probe, is_watched })
    }

    pub fn is_reachable(&self) -> bool {
        *self.reachable.borrow()
    }

    /// Whether a request would most likely wait in vain.
    pub fn is_down(&self) -> bool {
        !self.is_reachable() || self.record.lock().is_silent(Instant::now())
    }

    /// Whether it has left every request unanswered for some seconds.
    pub fn is_stalled(&self) -> bool {
        self.record.lock().is_stalled(Instant::now())
    }

    pub async fn until_unreachable(&self) {
        // The sender lives as long as `self`.
        let _ = self.reachable.subscribe().wait_for(|reachable| !reachable).await;
    }

    pub(super) async fn connects(&self) -> bool {
        self.probe.connects().await
    }

    pub(super) fn sent(&self, at: Instant) {
        self.record.lock().sent(at);
    }

    pub(super) fn answered(&self) {
        self.record.lock().answered(Instant::now());
        self.set_reachable(true);
    }

    pub(super) fn failed(self: &Arc<Self>, failure: &Failure, sent: Instant) {
        match failure {
            Failure::TimedOut => self.record.lock().timed_out(sent, Instant::now()),
            Failure::Connect(_)
                if self.is_watched && !self.record.lock().has_answered_since(sent) =>
            {
                self.set_reachable(false);
                self.start_probing();
            }
            _ => {}
        }
    }

    /// A request has waited a while. On a connection whose path is cut, it would wait to the end.
    pub(super) fn waited(self: &Arc<Self>) {
        if self.is_watched && self.record.lock().is_doubted(Instant::now()) {
            self.start_probing();
        }
    }

    fn set_reachable(&self, reachable: bool) {
        if self.is_reachable() != reachable {
            self.reachable.send_replace(reachable);
        }
    }

    fn start_probing(self: &Arc<Self>) {
        if !self.probing.swap(true, SeqCst) {
            tokio::spawn(self.probe.clone().until_reached(Arc::downgrade(self)));
        }
    }
}

impl Probe {
    async fn until_reached(self, health: Weak<Health>) {
        loop {
            let started = Instant::now();
            let connected = self.connects().await;
            let Some(health) = health.upgrade() else { return };
            health.set_reachable(connected || health.record.lock().has_answered_since(started));
            sleep(PROBE_EVERY).await;
            // In this order, so that a failure in between finds a probe or starts one.
            health.probing.store(false, SeqCst);
            if health.is_reachable() || health.probing.swap(true, SeqCst) {
                return;
            }
        }
    }

    async fn connects(&self) -> bool {
        matches!(
            timeout(self.within, self.connector.clone().call(self.uri.clone())).await,
            Ok(Ok(_))
        )
    }
}
