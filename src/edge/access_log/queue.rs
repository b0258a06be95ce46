//! What requests hand to the writer.

use std::sync::atomic::AtomicBool;

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;
use tokio::sync::oneshot;

use super::record::Record;
use super::sink::Sink;

/// The writer does not wait for more than this.
pub const BATCH_BYTES: usize = 256 << 10;

pub struct Shared {
    pub on: AtomicBool,
    pub queue: Mutex<Queue>,
    pub wake_writer: Condvar,
    pub dropped: IntCounter,
}

#[derive(Default)]
pub struct Queue {
    pub jobs: Vec<Job>,
    pub bytes: usize,
    pub closed: bool,
}

pub enum Job {
    Write(Box<Record>),
    Switch(Option<Sink>),
    Flush(oneshot::Sender<()>),
}

impl Shared {
    pub fn order(&self, job: Job) {
        self.queue.lock().jobs.push(job);
        self.wake_writer.notify_one();
    }
}
