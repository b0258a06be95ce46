//! What routers ask of an edge, on the peer port.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::State;
use axum::routing::any;
use axum::{Json, Router};

use crate::edge::pipeline::Observer;
use crate::fleet::report::{self, Report};

pub struct Reporter {
    name: String,
    observer: Arc<Observer>,
    leaving: AtomicBool,
}

impl Reporter {
    pub fn new(name: &str, observer: Arc<Observer>) -> Arc<Self> {
        Arc::new(Self { name: name.into(), observer, leaving: false.into() })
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
        Report {
            name: self.name.clone(),
            leaving: self.leaving.load(Relaxed),
            usage: self.observer.usage(),
            hits: self.observer.hits(),
            misses: self.observer.misses(),
            ..Report::default()
        }
    }
}
