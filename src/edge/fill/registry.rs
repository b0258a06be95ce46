//! The fills in progress, and which of them a request may join.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};
use prometheus::IntGauge;
use smallvec::SmallVec;
use tokio::sync::{Notify, oneshot, watch};

use super::window::Window;
use super::{End, Fill, Follow, Head, Progress, Seat, head, pump};
use crate::caching::freshness::Reuse;

use crate::caching::vary::Vary;
use crate::edge::failure::Failure;
use crate::edge::object::{Object, Shelf};
use crate::edge::want::Want;
use crate::edge::{Edge, now};
use crate::fleet::purge::Verdict;
use crate::placement::KeyId;

/// Past this, misses go round the cache. Downloads under way may still fetch their next slices.
const MAX_FILLS: i64 = 8192;

pub struct Fills {
    shards: Box<[Mutex<Shard>; 256]>,
    running: IntGauge,
}

#[derive(Default)]
struct Shard {
    fills: HashMap<KeyId, SmallVec<[Arc<Fill>; 1]>, foldhash::fast::RandomState>,
    /// How many have ended here.
    epoch: u64,
}

/// What a request knows about the fills that could serve it.
pub struct Admission<'a> {
    /// False if it must have its own.
    pub shares: bool,
    pub vary: Option<&'a Vary>,
    pub useless: &'a [Arc<Fill>],
    /// From before it looked in the store.
    pub epoch: u64,
}

pub enum Refusal {
    /// A fill ended since the request looked in the store, and may have been the one.
    LookAgain,
    Full,
}

impl Fills {
    pub fn new(running: IntGauge) -> Self {
        Self { shards: Box::new(std::array::from_fn(|_| Mutex::default())), running }
    }

    pub fn epoch(&self, id: KeyId) -> u64 {
        self.shard(id).epoch
    }

    /// Keeps what is now in flight for `id` out of the store, and from later requests.
    pub fn doom(&self, id: KeyId) {
        self.shard(id).of(id).iter().for_each(|fill| fill.doomed.store(true, SeqCst));
    }

    fn shard(&self, id: KeyId) -> MutexGuard<'_, Shard> {
        self.shards[usize::from(id.as_bytes()[0])].lock()
    }
}

/// Joins a fill for the head of what `want` asks for, or starts one, which revalidates `stale`.
pub fn enter(
    edge: &Arc<Edge>,
    want: &Arc<Want>,
    stale: Option<&Arc<Object>>,
    admission: Admission,
) -> Result<Seat, Refusal> {
    let mut shard = edge.fills.shard(want.id);
    if admission.shares {
        if let Some(fill) = shard.of(want.id).iter().find(|it| admission.suits(edge, want, it)) {
            fill.requests.fetch_add(1, SeqCst);
            return Ok(Seat { follow: fill.follow(), own: None });
        }
        if shard.epoch != admission.epoch {
            return Err(Refusal::LookAgain);
        }
    }
    if edge.fills.running.get() >= MAX_FILLS {
        return Err(Refusal::Full);
    }
    let span = want.slices(stale.and_then(|stale| stale.length));
    let (running, follow) = shard.add(edge, want, None, &span);
    drop(shard);
    let (to_leader, own) = oneshot::channel();
    tokio::spawn(head::fetch(running, span, stale.cloned(), to_leader));
    Ok(Seat { follow, own: Some(own) })
}

/// A fill that brings the slices of `object` from the start of `span`: one under way, or a new one.
pub(super) fn resume(
    edge: &Arc<Edge>,
    want: &Arc<Want>,
    object: &Arc<Object>,
    span: Range<u64>,
) -> Option<Follow> {
    let mut shard = edge.fills.shard(want.id);
    let brings = |fill: &&Arc<Fill>| {
        let progress = fill.progress.borrow();
        progress.shelf == object.shelf()
            && progress.reaches(span.start)
            && progress.is_near(span.start)
            && want.may_wait_for(|| fill.level)
    };
    if let Some(fill) = shard.of(want.id).iter().find(brings) {
        return Some(fill.follow());
    }
    if !want.may_wait_for(|| want.level()) {
        return None;
    }
    let (running, follow) = shard.add(edge, want, object.shelf(), &span);
    drop(shard);
    tokio::spawn(pump::resume(running, object.clone(), span));
    Some(follow)
}

impl Admission<'_> {
    fn suits(&self, edge: &Edge, want: &Want, fill: &Arc<Fill>) -> bool {
        if fill.continues
            || fill.doomed.load(SeqCst)
            || !want.may_wait_for(|| fill.level)
            || self.useless.iter().any(|useless| Arc::ptr_eq(useless, fill))
        {
            return false;
        }
        let progress = fill.progress.borrow();
        match &progress.head {
            None => {
                let same =
                    |vary: &Vary| vary.variant(&want.headers) == vary.variant(&fill.want.headers);
                let no_tags: [&str; 0] = [];
                let verdict =
                    edge.purges.verdict(&want.service().name, &want.key, no_tags, fill.began);
                self.vary.is_none_or(same) && verdict == Verdict::Intact
            }
            Some(Head::Shared { object, kept, .. }) => {
                !matches!(progress.end, Some(End::Broken(_)))
                    && object.terms.freshness.reuse(now()) == Reuse::Fresh
                    && object.answers(&want.headers)
                    && (*kept || progress.reaches(want.span(object).start))
            }
            Some(Head::Unshared | Head::Failed(_)) => false,
        }
    }
}

impl Shard {
    fn of(&self, id: KeyId) -> &[Arc<Fill>] {
        self.fills.get(&id).map_or(&[], |fills| fills)
    }

    fn add(
        &mut self,
        edge: &Arc<Edge>,
        want: &Arc<Want>,
        shelf: Option<Shelf>,
        span: &Range<u64>,
    ) -> (Running, Follow) {
        let progress = Progress {
            head: None,
            shelf,
            window: Window::at(span.start),
            until: span.end,
            seekable: true,
            end: None,
        };
        let fill = Arc::new(Fill {
            want: want.clone(),
            level: want.level(),
            began: edge.purges.stamp(),
            continues: shelf.is_some(),
            progress: watch::Sender::new(progress),
            requests: 1.into(),
            demand: span.start.into(),
            demanded: Notify::new(),
            doomed: false.into(),
        });
        self.fills.entry(want.id).or_default().push(fill.clone());
        edge.fills.running.inc();
        let follow = fill.follow();
        (Running { edge: edge.clone(), fill }, follow)
    }
}

/// Held by a fill's task. However that ends, nobody is left waiting.
pub(super) struct Running {
    pub edge: Arc<Edge>,
    pub fill: Arc<Fill>,
}

impl Drop for Running {
    fn drop(&mut self) {
        let Self { edge, fill } = self;
        let mut shard = edge.fills.shard(fill.want.id);
        if let Some(fills) = shard.fills.get_mut(&fill.want.id) {
            fills.retain(|other| !Arc::ptr_eq(other, fill));
            if fills.is_empty() {
                shard.fills.remove(&fill.want.id);
            }
        }
        shard.epoch += 1;
        drop(shard);
        edge.fills.running.dec();
        fill.end(End::Broken(Failure::Gap));
    }
}
