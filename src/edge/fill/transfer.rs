//! A fill, and a request's interest in it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use tokio::sync::{Notify, watch};

use super::progress::{End, Head, Progress};
use super::request::CacheRequest;
use super::window::Window;
use crate::edge::object::{Object, Shelf};
use crate::edge::upstream::{Level, Reply};
use crate::fleet::purge::Stamp;

pub struct Fill {
    /// The request that began it, whose fields the upstream gets.
    pub(super) request: Arc<CacheRequest>,
    pub(super) level: Level,
    pub(super) began: Stamp,
    /// It fetches more slices of a known object, and no head.
    pub(super) continues: bool,
    pub(super) progress: watch::Sender<Progress>,
    /// How many requests have joined it, the first included.
    pub(super) requests: AtomicU32,
    /// The furthest offset that a reader has come to.
    pub(super) demand: AtomicU64,
    pub(super) demanded: Notify,
    /// The object has changed since it began, so its result must not be stored or joined.
    pub(super) doomed: AtomicBool,
}

/// A response that only the request that caused it may see.
pub enum Own {
    Reply(Box<Reply>),
    /// A stored body, under the fields of a 304 that may not be shared.
    Confirmed(Arc<Object>),
}

/// An interest in a fill. One that nobody follows winds down.
pub struct Follow {
    pub(super) fill: Arc<Fill>,
    pub(super) progress: watch::Receiver<Progress>,
}

impl Fill {
    /// With a `shelf`, it fetches more slices of that body.
    pub(super) fn new(
        request: &Arc<CacheRequest>,
        shelf: Option<Shelf>,
        span: &Range<u64>,
        began: Stamp,
    ) -> Arc<Self> {
        let window = Window::at(span.start);
        let progress =
            Progress { head: None, shelf, window, until: span.end, seekable: true, end: None };
        Arc::new(Self {
            request: request.clone(),
            level: request.level(),
            began,
            continues: shelf.is_some(),
            progress: watch::Sender::new(progress),
            requests: 1.into(),
            demand: span.start.into(),
            demanded: Notify::new(),
            doomed: false.into(),
        })
    }

    pub fn request(&self) -> &CacheRequest {
        &self.request
    }

    pub(super) fn follow(self: &Arc<Self>) -> Follow {
        Follow { fill: self.clone(), progress: self.progress.subscribe() }
    }

    pub(super) fn demand(&self, offset: u64) {
        if self.demand.fetch_max(offset, SeqCst) < offset {
            self.demanded.notify_one();
        }
    }

    /// Under the window's lock, so that no request joins a fill that is about to stop.
    pub(super) fn stop_if_unread(&self) -> bool {
        self.progress.send_if_modified(|progress| {
            let unread = self.progress.receiver_count() == 0;
            progress.end = unread.then_some(End::Stopped);
            unread
        })
    }

    /// Ends it, unless it has ended.
    pub(super) fn end(&self, end: End) {
        self.progress.send_if_modified(|progress| {
            if let End::Broken(failure) = &end {
                progress.head.get_or_insert_with(|| Head::Failed(failure.clone()));
            }
            let running = progress.end.is_none();
            progress.end.get_or_insert(end);
            running
        });
    }
}

impl Follow {
    pub async fn head(&mut self) -> Head {
        let progress = self.progress.wait_for(|progress| progress.head.is_some()).await;
        progress.ok().and_then(|progress| progress.head.clone()).unwrap_or(Head::Unshared)
    }

    pub fn fill(&self) -> &Arc<Fill> {
        &self.fill
    }
}
