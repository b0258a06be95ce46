//! Serves this edge's digest, which is built only when a neighbour asks.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use http::header::{CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{HeaderMap, StatusCode};
use tokio::sync::{Mutex, watch};
use tokio::task::{JoinError, spawn_blocking};

use crate::config::Config;
use crate::mesh::digest::{Digest, DigestKey};
use crate::placement::KeyId;

pub const PATH: &str = "/digest/v1";
/// A digest is reused for this many times as long as it took to build, up to `digest_interval`.
/// A small cache's is thus always fresh, and a large one's costs 1% of a core.
const REUSE_FACTOR: u32 = 100;

/// Lists what the store holds.
pub type Contents = Arc<dyn Fn() -> BoxFuture<'static, Vec<DigestKey>> + Send + Sync>;

pub struct Publisher {
    contents: Contents,
    config: watch::Receiver<Arc<Config>>,
    /// Held during a build, so that all who ask meanwhile share it.
    latest: Mutex<Option<Edition>>,
}

#[derive(Clone)]
pub struct Edition {
    pub digest: Digest,
    etag: String,
    good_until: Instant,
}

async fn answer(State(publisher): State<Arc<Publisher>>, headers: HeaderMap) -> Response {
    let Some(Edition { digest, etag, .. }) = publisher.latest().await else {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    };
    if headers.get(IF_NONE_MATCH).is_some_and(|known| *known == etag) {
        return StatusCode::NOT_MODIFIED.into_response();
    }
    let headers = [(CONTENT_TYPE, "application/cache-digest"), (ETAG, &etag)];
    (headers, digest.bytes().clone()).into_response()
}

impl Publisher {
    pub fn new(contents: Contents, config: watch::Receiver<Arc<Config>>) -> Arc<Self> {
        Arc::new(Self { contents, config, latest: Mutex::default() })
    }

    pub fn routes(self: &Arc<Self>) -> axum::Router {
        axum::Router::new().route(PATH, axum::routing::get(answer)).with_state(self.clone())
    }

    pub async fn latest(self: Arc<Self>) -> Option<Edition> {
        // In a task, so that a build is not wasted when the neighbour gives up.
        tokio::spawn(self.edition()).await.flatten().ok()
    }

    async fn edition(self: Arc<Self>) -> Result<Edition, JoinError> {
        let asked = Instant::now();
        let mut latest = self.latest.lock().await;
        if let Some(edition) = latest.as_ref().filter(|edition| asked < edition.good_until) {
            return Ok(edition.clone());
        }
        let (started, settings) = (Instant::now(), self.config.borrow().directory.clone());
        let keys = (self.contents)().await;
        let build = move || {
            let digest = Digest::build(&keys, settings.digest_bits);
            let etag = format!("\"{}\"", KeyId::new(digest.bytes()));
            let reuse = (started.elapsed() * REUSE_FACTOR).min(settings.digest_interval);
            Edition { digest, etag, good_until: Instant::now() + reuse }
        };
        Ok(latest.insert(spawn_blocking(build).await?).clone())
    }
}
