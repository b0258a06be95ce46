//! What routers ask of an edge, on the peer port.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::State;
use axum::routing::any;
use axum::{Json, Router};
use tokio::sync::watch;

use crate::edge::distances::Distances;
use crate::edge::pipeline::{Observer, Pipeline};
use crate::fleet::report::{self, Report};
use crate::fleet::rollout::Stamp;

/// Of those that cannot be reached. Reports are frequent, so they must stay small.
const MAX_ORIGINS: usize = 1000;

pub struct Reporter {
    name: String,
    pipeline: Arc<Pipeline>,
    observer: Arc<Observer>,
    distances: Distances,
    leaving: AtomicBool,
    stamp: watch::Receiver<Stamp>,
}

impl Reporter {
    pub fn new(
        name: &str,
        pipeline: Arc<Pipeline>,
        observer: Arc<Observer>,
        distances: Distances,
        stamp: watch::Receiver<Stamp>,
    ) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            pipeline,
            observer,
            distances,
            leaving: false.into(),
            stamp,
        })
    }

    /// Has the routers send no new clients.
    pub fn leave(&self) {
        self.leaving.store(true, Relaxed);
    }

    pub fn routes(self: &Arc<Self>) -> Router {
        // The body is read so that the connection can be used again.
        let answer = async |State(it): State<Arc<Self>>, _: bytes::Bytes| Json(it.report());
        Router::new().route(report::PATH, any(answer)).with_state(self.clone())
    }

    fn report(&self) -> Report {
        let settings = self.pipeline.settings();
        let lost = settings.service_backends().iter().filter(|it| !it.origin.is_reachable());
        Report {
            name: self.name.clone(),
            leaving: self.leaving.load(Relaxed),
            usage: self.observer.usage(),
            hits: self.observer.hits(),
            misses: self.observer.misses(),
            origins_down: lost.take(MAX_ORIGINS).map(|it| it.service().name.to_string()).collect(),
            round_trips: self.distances.report(),
            stamp: Some(self.stamp.borrow().clone()),
        }
    }
}
