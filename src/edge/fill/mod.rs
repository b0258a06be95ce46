//! One transfer from upstream, shared by every request that needs its bytes.
//!
//! A fill is a task of its own, so it outlives the request that began it. It keeps its last slices
//! in a window and goes at the pace of its fastest reader. Slower readers take what has left the
//! window from the store, or failing that from a fill of their own.

mod cursor;
mod feed;
mod head;
mod pump;
mod reader;
mod registry;
mod reply;
mod upstreams;
mod window;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use tokio::sync::{Notify, oneshot, watch};

pub use feed::Feed;
pub use reader::Reader;
pub use registry::{Admission, Fills, Refusal, enter};
pub use reply::Reply;
pub use upstreams::Upstream;
use window::Window;

use super::failure::Failure;
use super::object::{Object, Shelf};
use super::outcome::Source;
use super::peers::Level;
use super::want::Want;
use crate::caching::range::SLICE;
use crate::fleet::purge::Stamp;

/// A reader this far ahead of a fill waits for it, rather than start another.
const NEAR: u64 = 4 * SLICE;

pub struct Fill {
    /// The request that began it, whose fields the upstream gets.
    want: Arc<Want>,
    level: Level,
    began: Stamp,
    /// It fetches more slices of a known object, and no head.
    continues: bool,
    progress: watch::Sender<Progress>,
    /// How many requests have joined it, the first included.
    requests: AtomicU32,
    /// The furthest offset that a reader has come to.
    demand: AtomicU64,
    demanded: Notify,
    /// The object has changed since it began, so its result must not be stored or joined.
    doomed: AtomicBool,
}

struct Progress {
    head: Option<Head>,
    /// Whose slices it brings, once that is known.
    shelf: Option<Shelf>,
    window: Window,
    /// Where it means to stop.
    until: u64,
    /// The upstream answers ranges, so a reader far from the window does better with its own fill.
    seekable: bool,
    end: Option<End>,
}

/// What the upstream's head turned out to be.
#[derive(Clone)]
pub enum Head {
    Shared {
        object: Arc<Object>,
        source: Source,
        kept: bool,
    },
    /// It is for the first request alone, which gets an [`Own`].
    Unshared,
    Failed(Failure),
}

#[derive(Clone, Debug, PartialEq)]
enum End {
    /// The body ends where the window does.
    Complete,
    /// The body goes on, and this fill does not.
    Stopped,
    Broken(Failure),
}

/// A response that only the request that caused it may see.
pub enum Own {
    Reply(Box<Reply>),
    /// A stored body, under the fields of a 304 that may not be shared.
    Confirmed(Arc<Object>),
}

/// A request's place at a fill.
pub struct Seat {
    pub follow: Follow,
    /// For the request that began it.
    pub own: Option<oneshot::Receiver<Own>>,
}

/// An interest in a fill. One that nobody follows winds down.
pub struct Follow {
    fill: Arc<Fill>,
    progress: watch::Receiver<Progress>,
}

impl Fill {
    fn follow(self: &Arc<Self>) -> Follow {
        Follow { fill: self.clone(), progress: self.progress.subscribe() }
    }

    fn demand(&self, offset: u64) {
        if self.demand.fetch_max(offset, SeqCst) < offset {
            self.demanded.notify_one();
        }
    }

    /// Ends it, unless it has ended.
    fn end(&self, end: End) {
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

impl Progress {
    /// Whether the byte at `offset` is in the window, or on its way there.
    fn reaches(&self, offset: u64) -> bool {
        let until = if self.end.is_some() { self.window.end() } else { self.until };
        (self.window.start()..until).contains(&offset)
    }

    /// The bytes that readers count on it for. If it breaks within them, so do their transfers.
    fn promised(&self) -> Range<u64> {
        let stopped = self.end == Some(End::Stopped);
        self.window.start()..if stopped { self.window.end() } else { self.until }
    }

    /// Whether waiting for `offset` is better than asking for it anew.
    fn is_near(&self, offset: u64) -> bool {
        !self.seekable || offset <= self.window.end() + NEAR
    }
}
