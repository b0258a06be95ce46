//! What a fill's task works with.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use prometheus::IntGauge;

use super::history::History;
use super::progress::End;
use super::registry::Registry;
use super::transfer::Fill;
use crate::edge::object::{Cache, Object};
use crate::edge::upstream::{Failure, Fetch, Route, Upstreams};
use crate::fleet::purge::{Follower, Verdict};

/// What all fills share.
pub struct Context {
    pub cache: Cache,
    pub purges: Arc<Follower>,
    pub upstreams: Upstreams,
    pub history: History,
    pub registry: Registry,
    pub running: IntGauge,
}

/// Held by a fill's task. However that ends, nobody is left waiting.
pub struct Running {
    pub context: Arc<Context>,
    pub fill: Arc<Fill>,
}

impl Running {
    pub fn route(&self) -> Route<'_> {
        let (Context { history, purges, upstreams, .. }, request) =
            (&*self.context, &self.fill.request);
        // Credentials make a response private as a rule, and what is private skips the tree.
        let direct = request.is_authorized()
            || history.is_unshared(request)
            || history.has_changed(request.id)
            || purges.ask(request.service().lease).is_none();
        upstreams.route(&request.backend, direct)
    }

    pub fn fetch<'a>(&'a self, span: Range<u64>, stale: Option<&'a Object>) -> Fetch<'a> {
        let request = &self.fill.request;
        Fetch {
            service: request.service(),
            key: &request.key,
            id: request.id,
            headers: request.shared(),
            span,
            stale,
            level: self.fill.level,
            purges: &self.context.purges,
        }
    }

    /// Stores a head, unless a purge or a change has overtaken the fill.
    pub async fn commit(&self, object: Arc<Object>) {
        let Self { context, fill } = self;
        let wanted =
            || !fill.doomed.load(SeqCst) && object.verdict(&context.purges) == Verdict::Intact;
        if context.cache.put(fill.request.id, object.clone(), wanted).await
            && object.terms.freshness.is_reusable()
        {
            context.history.note_stored(fill.request.id);
            context.upstreams.announce(&object);
        }
    }

    /// A response that is never fresh is stored for its validators, and shared with nobody.
    pub fn note_shared(&self, object: &Object) {
        self.context.history.note_sharing(&self.fill.request, object.terms.freshness.is_reusable());
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let Self { context, fill } = self;
        context.registry.shard(fill.request.id).remove(fill);
        context.running.dec();
        fill.end(End::Broken(Failure::Gap));
    }
}
