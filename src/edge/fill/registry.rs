//! The fills in progress, and which of them a request may join.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::progress::{End, Head};
use super::request::CacheRequest;
use super::transfer::Fill;
use crate::caching::freshness::Reuse;
use crate::caching::vary::Vary;
use crate::edge::clock::now;
use crate::fleet::purge::{Follower, Verdict};
use crate::placement::KeyId;

pub struct Registry(Box<[Mutex<Shard>; 256]>);

#[derive(Default)]
pub struct Shard {
    fills: HashMap<KeyId, SmallVec<[Arc<Fill>; 1]>, foldhash::fast::RandomState>,
    /// How many have ended here.
    pub epoch: u64,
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

impl Registry {
    pub fn new() -> Self {
        Self(Box::new(std::array::from_fn(|_| Mutex::default())))
    }

    pub fn shard(&self, id: KeyId) -> MutexGuard<'_, Shard> {
        self.0[usize::from(id.as_bytes()[0])].lock()
    }
}

impl Shard {
    pub fn of(&self, id: KeyId) -> &[Arc<Fill>] {
        self.fills.get(&id).map_or(&[], |fills| fills)
    }

    pub fn add(&mut self, fill: Arc<Fill>) {
        self.fills.entry(fill.request.id).or_default().push(fill);
    }

    pub fn remove(&mut self, fill: &Arc<Fill>) {
        if let Some(fills) = self.fills.get_mut(&fill.request.id) {
            fills.retain(|other| !Arc::ptr_eq(other, fill));
            if fills.is_empty() {
                self.fills.remove(&fill.request.id);
            }
        }
        self.epoch += 1;
    }
}

impl Admission<'_> {
    pub(super) fn suits(
        &self,
        request: &CacheRequest,
        fill: &Arc<Fill>,
        purges: &Follower,
    ) -> bool {
        if fill.continues
            || fill.doomed.load(SeqCst)
            || !request.may_wait_for(fill.level)
            || self.useless.iter().any(|useless| Arc::ptr_eq(useless, fill))
        {
            return false;
        }
        let progress = fill.progress.borrow();
        match &progress.head {
            None => {
                let same = |vary: &Vary| {
                    vary.variant(request.shared()) == vary.variant(fill.request.shared())
                };
                let no_tags: [&str; 0] = [];
                let verdict =
                    purges.verdict(&request.service().name, &request.key, no_tags, fill.began);
                self.vary.is_none_or(same) && verdict == Verdict::Intact
            }
            Some(Head::Shared { object, kept, .. }) => {
                !matches!(progress.end, Some(End::Broken(_)))
                    && (object.length.is_some() || progress.end != Some(End::Stopped))
                    && object.terms.freshness.reuse(now()) == Reuse::Fresh
                    && object.answers(request)
                    && !request.declines(object, &object.terms.freshness)
                    && (*kept || progress.reaches(request.span(object).start))
            }
            Some(Head::Unshared | Head::Failed(_)) => false,
        }
    }
}
