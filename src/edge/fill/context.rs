//! What a fill's task works with.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use prometheus::IntGauge;

use super::history::History;
use super::progress::End;
use super::registry::Registry;
use super::transfer::Fill;
use crate::caching::storable::is_error;
use crate::edge::object::{Cache, Object};
use crate::edge::shares::{Share, Shares};
use crate::edge::upstream::{Failure, Fetch, Kind, Route, Upstreams};
use crate::fleet::purge::{Follower, Verdict};

/// What all fills share.
pub struct Context {
    pub cache: Cache,
    pub purges: Arc<Follower>,
    pub upstreams: Upstreams,
    pub history: History,
    pub registry: Registry,
    pub running: IntGauge,
    pub shares: Shares,
}

/// Held by a fill's task. However that ends, nobody is left waiting.
pub struct Running {
    pub context: Arc<Context>,
    pub fill: Arc<Fill>,
    pub _share: Share,
}

impl Running {
    pub fn route(&self) -> Route<'_> {
        let (Context { history, purges, upstreams, .. }, request) =
            (&*self.context, &self.fill.request);
        // Credentials make a response private as a rule, and what is private skips the tree.
        let direct = request.is_authorized()
            || request.is_detour()
            || history.is_unshared(request)
            || history.has_changed(request.id)
            || purges.ask(request.service().lease).is_none();
        upstreams.route(&request.backend, direct)
    }

    pub fn fetch<'a>(&'a self, span: Range<u64>, stale: Option<&'a Object>) -> Fetch<'a> {
        Fetch { stale, ..self.fill.request.fetch(span, self.fill.level, &self.context.purges) }
    }

    /// The cache, told what this fill's bytes would take to fetch again.
    pub fn cache(&self) -> Cache {
        self.context.cache.costing(self.context.upstreams.first_byte(&self.fill.request.backend))
    }

    /// Stores a head, unless a purge or a change has overtaken the fill.
    pub async fn commit(&self, object: Arc<Object>, from: Kind) {
        let Self { context, fill, .. } = self;
        let wanted =
            || !fill.doomed.load(SeqCst) && object.verdict(&context.purges) == Verdict::Intact;
        if self.cache().put(fill.request.id, object.clone(), wanted).await
            && object.terms.freshness.is_reusable()
        {
            context.history.note_stored(fill.request.id);
            context.upstreams.announce(&object, from);
        }
    }

    /// A response that is never fresh is stored for its validators, and shared with nobody.
    pub fn note_shared(&self, object: &Object) {
        let shared = object.terms.freshness.is_reusable();
        if shared || !is_error(object.status) {
            self.context.history.note_sharing(&self.fill.request, shared);
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let Self { context, fill, .. } = self;
        context.registry.shard(fill.request.id).remove(fill);
        context.running.dec();
        fill.end(End::Broken(Failure::Gap));
    }
}
