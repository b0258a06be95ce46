//! The task that compresses one body.
//!
//! While it is listed, it holds all its output, for readers that come late and for the store. Otherwise
//! it stays a little ahead of its slowest reader.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body::Body;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use prometheus::IntCounterVec;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout_at};

use super::chain::{Output, Writer, chain};
use super::encoder::{Effort, Encoder};
use super::stored::Form;
use crate::caching::compression::Coding;
use crate::edge::object::Cache;

/// It is listed for this long at most, and up to this much output. A body may never end.
const LISTED_FOR: Duration = Duration::from_secs(60);
const MAX_LISTED_BYTES: usize = 16 << 20;
const WINDOW_BYTES: usize = 128 << 10;
/// What a chunk is counted as, at least.
const CHUNK_BYTES: usize = 256;
/// Input is gathered up to this much, or for this long, since each flush costs some bytes.
const BATCH_BYTES: usize = 128 << 10;
const BATCH_WITHIN: Duration = Duration::from_millis(2);

/// What all jobs use.
pub struct Shared {
    pub cache: Cache,
    pub running: Mutex<HashMap<Form, Output>>,
    pub held: Arc<Semaphore>,
    pub cores: Arc<Semaphore>,
    pub jobs: IntCounterVec,
    pub bytes: IntCounterVec,
}

pub struct Job {
    coding: Coding,
    writer: Writer,
    listing: Arc<Listing>,
    is_kept: bool,
    _turn: OwnedSemaphorePermit,
}

/// A job's entry in [`Shared::running`].
struct Listing {
    shared: Arc<Shared>,
    /// With the output so far.
    form: Mutex<Option<(Form, Vec<Bytes>)>>,
}

impl Job {
    /// `None` if `turns` are all taken.
    pub fn new(
        shared: &Arc<Shared>,
        turns: &Arc<Semaphore>,
        coding: Coding,
    ) -> Option<(Self, Output)> {
        let turn = turns.clone().try_acquire_owned();
        let _turn = turn.inspect_err(|_| shared.count(coding, "busy")).ok()?;
        let (writer, output) = chain();
        let listing = Arc::new(Listing { shared: shared.clone(), form: None.into() });
        Some((Self { coding, writer, listing, is_kept: false, _turn }, output))
    }

    pub fn list_as(&mut self, form: Form, is_kept: bool) {
        (*self.listing.form.lock(), self.is_kept) = (Some((form, Vec::new())), is_kept);
    }

    pub async fn run(mut self, plain: impl Body<Data = Bytes> + Unpin) {
        let (listing, unread) = (self.listing.clone(), self.writer.until_unread());
        let expiry = async {
            sleep(LISTED_FOR).await;
            listing.remove();
            std::future::pending().await
        };
        tokio::select! {
            biased;
            () = unread => {}
            _ = self.compress(plain) => {}
            () = expiry => {}
        }
    }

    async fn compress(&mut self, mut plain: impl Body<Data = Bytes> + Unpin) -> Option<()> {
        let (shared, coding) = (self.listing.shared.clone(), self.coding);
        let effort =
            if self.listing.form.lock().is_some() { Effort::ForAll } else { Effort::ForOne };
        shared.count(coding, if effort == Effort::ForAll { "shared" } else { "private" });
        let [bytes_in, bytes_out] =
            ["in", "out"].map(|side| shared.bytes.with_label_values(&[coding.name(), side]));
        let (window, mut written) = (Arc::new(Semaphore::new(WINDOW_BYTES)), 0);
        let (mut encoder, mut rest) = (None, Bytes::new());
        loop {
            let (input, is_last) = gather(&mut plain, &mut rest).await?;
            bytes_in.inc_by(input.iter().map(|chunk| chunk.len() as u64).sum());
            let core = shared.cores.clone().acquire_owned().await.ok()?;
            let step = spawn_blocking(move || {
                let (_core, mut encoder) =
                    (core, encoder.or_else(|| Encoder::new(coding, effort).ok())?);
                match is_last {
                    true => Some((encoder.finish(&input).ok()?, None)),
                    false => Some((encoder.flush(&input).ok()?, Some(encoder))),
                }
            });
            let chunk;
            (chunk, encoder) = step.await.ok()??;
            bytes_out.inc_by(chunk.len() as u64);
            let weight = chunk.len().max(CHUNK_BYTES);
            written += weight;
            let room = match self.listing.hold(&chunk, weight, written) {
                Some(room) => room,
                // The last chunk is never freed, so two must fit.
                None => window
                    .clone()
                    .acquire_many_owned(weight.min(WINDOW_BYTES / 2) as u32)
                    .await
                    .ok()?,
            };
            self.writer.push(chunk, room);
            if is_last {
                break;
            }
        }
        // Before the end is shown, so that whoever has had the whole finds it stored.
        let whole = self.listing.form.lock().clone().filter(|_| self.is_kept);
        if let Some((form, chunks)) = whole {
            form.put(&shared.cache, &chunks).await;
        }
        self.writer.end();
        Some(())
    }
}

impl Shared {
    fn count(&self, coding: Coding, outcome: &str) {
        self.jobs.with_label_values(&[coding.name(), outcome]).inc();
    }
}

impl Listing {
    /// `None` if it is not listed, or must now cease to be.
    fn hold(&self, chunk: &Bytes, weight: usize, written: usize) -> Option<OwnedSemaphorePermit> {
        self.form.lock().as_mut()?.1.push(chunk.clone());
        let room = self.shared.held.clone().try_acquire_many_owned(weight as u32).ok();
        room.filter(|_| written <= MAX_LISTED_BYTES).or_else(|| {
            self.remove();
            None
        })
    }

    fn remove(&self) {
        let Some((form, _)) = self.form.lock().take() else { return };
        let _start = self.shared.running.lock().remove(&form);
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.remove();
    }
}

/// The next input, and whether it is the last. `rest` carries over what did not fit.
async fn gather(
    plain: &mut (impl Body<Data = Bytes> + Unpin),
    rest: &mut Bytes,
) -> Option<(Vec<Bytes>, bool)> {
    let (mut input, mut size, mut deadline) = (Vec::new(), 0, None);
    while size < BATCH_BYTES {
        if rest.is_empty() {
            let frame = match deadline {
                None => plain.frame().await,
                Some(deadline) => match timeout_at(deadline, plain.frame()).await {
                    Ok(frame) => frame,
                    Err(_) => break,
                },
            };
            let Some(frame) = frame else { return Some((input, true)) };
            *rest = frame.ok()?.into_data().unwrap_or_default();
        }
        let piece = rest.split_to(rest.len().min(BATCH_BYTES - size));
        size += piece.len();
        input.push(piece);
        deadline.get_or_insert_with(|| Instant::now() + BATCH_WITHIN);
    }
    Some((input, false))
}
