//! Compresses bodies: a stored one once for each coding, and any other as it passes.
//!
//! A compressed form is only bytes, kept under the `body_id` of the plain ones. It has no head,
//! so freshness and purges need not know of it.

mod chain;
mod encoder;
mod job;
mod stored;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http_body::Body;
use prometheus::Registry;
use tokio::sync::Semaphore;

pub use chain::Output;
pub use stored::{Form, Slices};

use super::object::Cache;
use crate::caching::compression::Coding;
use crate::node::metrics::counters;
use job::{Job, Shared};

/// An encoder takes a few megabytes. Past these, a body is sent as it is.
const MAX_SHARED_JOBS: usize = 32;
const MAX_PRIVATE_JOBS: usize = 96;
/// What all jobs may hold for late readers and for the store.
const MAX_HELD_BYTES: usize = 256 << 20;

pub struct Compressor {
    shared: Arc<Shared>,
    shared_jobs: Arc<Semaphore>,
    private_jobs: Arc<Semaphore>,
}

impl Compressor {
    pub fn new(cache: Cache, registry: &Registry) -> prometheus::Result<Self> {
        let help = "Bodies that were compressed, or with `busy` left as they were.";
        let jobs = counters(registry, "waypost_compressions_total", help, &["coding", "outcome"])?;
        let help = "Bytes that went into encoders, and came out.";
        let bytes =
            counters(registry, "waypost_compression_bytes_total", help, &["coding", "side"])?;
        let cores =
            Arc::new(Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));
        let held = Arc::new(Semaphore::new(MAX_HELD_BYTES));
        Ok(Self {
            shared: Arc::new(Shared {
                cache,
                running: HashMap::new().into(),
                held,
                cores,
                jobs,
                bytes,
            }),
            shared_jobs: Arc::new(Semaphore::new(MAX_SHARED_JOBS)),
            private_jobs: Arc::new(Semaphore::new(MAX_PRIVATE_JOBS)),
        })
    }

    /// All of `form`, if that takes no wait.
    pub fn in_memory(&self, form: Form) -> Option<Bytes> {
        form.in_memory(&self.shared.cache)
    }

    pub async fn stored(&self, form: Form) -> Option<Slices> {
        form.open(&self.shared.cache).await
    }

    /// The output of the job that makes `form`, from its start. Only a new job takes `plain`.
    pub fn share<B>(&self, form: Form, is_kept: bool, plain: &mut B) -> Option<Output>
    where
        B: Body<Data = Bytes, Error: Send> + Default + Unpin + Send + 'static,
    {
        let mut running = self.shared.running.lock();
        if let Some(output) = running.get(&form) {
            return Some(output.clone());
        }
        let (mut job, output) = Job::new(&self.shared, &self.shared_jobs, form.coding)?;
        running.insert(form, output.clone());
        drop(running);
        job.list_as(form, is_kept);
        tokio::spawn(job.run(std::mem::take(plain)));
        Some(output)
    }

    /// Compresses `plain` for one client. It is left as it is if the edge is too busy.
    pub fn for_one<B>(&self, coding: Coding, plain: &mut B) -> Option<Output>
    where
        B: Body<Data = Bytes, Error: Send> + Default + Unpin + Send + 'static,
    {
        let (job, output) = Job::new(&self.shared, &self.private_jobs, coding)?;
        tokio::spawn(job.run(std::mem::take(plain)));
        Some(output)
    }
}
