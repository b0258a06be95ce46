//! One line for each request. Requests only queue their facts: a thread formats and writes them.

mod queue;
mod record;
mod sink;
#[cfg(test)]
mod tests;
mod writer;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use http::{Request, StatusCode};
use parking_lot::{Condvar, Mutex};
use prometheus::{IntCounter, Registry};
use tokio::sync::oneshot;
use tokio::time::timeout;

use self::queue::{BATCH_BYTES, Job, Shared};
use self::record::Record;
use self::sink::Sink;
use crate::config::access_log as config;
use crate::node::metrics;

/// What may wait for the writer. Past it lines are dropped, so that a slow disk slows no client.
const QUEUE_BYTES: usize = 16 << 20;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// An edge's log, which a reload may turn on or off. The writer stops when this is dropped.
pub struct AccessLog(Arc<Shared>);

/// A request in progress. It is logged when this is dropped.
pub struct Line {
    log: Arc<Shared>,
    started: Instant,
    /// Boxed, so that a response with no line is small. `None` only while it is dropped.
    record: Option<Box<Record>>,
}

impl AccessLog {
    pub fn open(config: Option<&config::AccessLog>, registry: &Registry) -> anyhow::Result<Self> {
        let help = "Lines lost because the access log was too slow or could not be written.";
        let dropped = IntCounter::new("waypost_access_log_dropped_total", help)?;
        let log = Self(Arc::new(Shared {
            on: AtomicBool::new(false),
            queue: Mutex::default(),
            wake_writer: Condvar::new(),
            dropped: metrics::register(registry, dropped)?,
        }));
        log.reopen(config)?;
        writer::spawn(log.0.clone())?;
        Ok(log)
    }

    /// Opens the file anew, as rotation needs. On an error the old one stays in use.
    pub fn reopen(&self, config: Option<&config::AccessLog>) -> anyhow::Result<()> {
        self.0.order(Job::Switch(config.map(Sink::open).transpose()?));
        self.0.on.store(config.is_some(), Relaxed);
        Ok(())
    }

    /// `None` while the log is off.
    pub fn begin<B>(&self, request: &Request<B>, client: IpAddr) -> Option<Line> {
        self.0.on.load(Relaxed).then(|| Line {
            log: self.0.clone(),
            started: Instant::now(),
            record: Some(Box::new(Record::new(request, client, SystemTime::now()))),
        })
    }

    /// Waits for the finished requests to be written, but not for long: it is the last step.
    pub async fn flush(&self) {
        let (done, written) = oneshot::channel();
        self.0.order(Job::Flush(done));
        if timeout(FLUSH_TIMEOUT, written).await.is_err() {
            tracing::warn!("the access log is too slow to take its last lines");
        }
    }
}

impl Drop for AccessLog {
    fn drop(&mut self) {
        self.0.queue.lock().closed = true;
        self.0.wake_writer.notify_one();
    }
}

impl Line {
    /// Notes which object the request turned out to mean.
    pub fn object(&mut self, service: &str, key: &str) {
        if let Some(record) = &mut self.record {
            record.object(service, key);
        }
    }

    /// `cache` says where the answer came from, and `size` is that of the whole object.
    pub fn answer(&mut self, status: StatusCode, cache: &'static str, size: Option<u64>) {
        if let Some(record) = &mut self.record {
            record.answer(status, cache, size);
        }
    }

    /// Counts bytes of the body.
    pub fn sent(&mut self, bytes: usize) {
        if let Some(record) = &mut self.record {
            record.bytes += bytes as u64;
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let Some(mut record) = self.record.take() else { return };
        record.duration = self.started.elapsed();
        let mut queue = self.log.queue.lock();
        if queue.bytes >= QUEUE_BYTES {
            return self.log.dropped.inc();
        }
        queue.bytes += record.weight();
        queue.jobs.push(Job::Write(record));
        if queue.jobs.len() == 1 || queue.bytes >= BATCH_BYTES {
            self.log.wake_writer.notify_one();
        }
    }
}
