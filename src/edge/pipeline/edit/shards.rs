//! `shard_links`: a page's objects, under their `a<N>` names.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use parking_lot::Mutex;

use crate::caching::compression::may_edit;
use crate::caching::personal::has_type;
use crate::content::html::{Embedded, Rewriter};
use crate::edge::object::{Object, Shelf};
use crate::edge::pipeline::answer::Answer;
use crate::edge::pipeline::content::Content;
use crate::edge::pipeline::visit::Visit;
use crate::placement::KeyId;
use crate::recent::Recent;
use crate::routing::url::Url;

const KEPT_BYTES: usize = 16 << 20;

/// Keeps the pages that it has lately rewritten whole.
pub struct Sharder(Mutex<Recent<KeyId, Bytes>>);

impl Default for Sharder {
    fn default() -> Self {
        Self(Recent::new(KEPT_BYTES).into())
    }
}

pub fn applies(visit: &Visit, response: &HeaderMap) -> bool {
    visit.service().content.shards.is_some()
        && has_type(response, &["text/html"])
        && may_edit(response)
}

impl Sharder {
    pub fn rewrite(&self, visit: &Arc<Visit>, answer: &mut Answer) {
        let Some(shards) = visit.service().content.shards else { return };
        let id = answer.object.as_mut().map(|object| {
            // These are other bytes than the stored ones, and so are their compressed forms.
            let id = visit.address.id(object.body_id.0 ^ u64::from(shards.get()));
            *object = Arc::new(Object { body_id: Shelf(id.words()[0]), ..Object::clone(object) });
            id
        });

        if let Some(known) = id.and_then(|id| self.0.lock().get(&id).cloned()) {
            return *answer.response.body_mut() = Content::Whole(known);
        }
        let (Some(base), visit) = (visit.address.url(), visit.clone()) else { return };
        let mut rewriter = Rewriter::new(base, move |Embedded { url, needs_cors, .. }| {
            let (url, settings): (Url, _) = (url.as_str().parse().ok()?, &visit.settings);
            let is_own = url.target(&settings.services).ok()?.service == visit.service;
            (is_own && !needs_cors).then(|| {
                Some(url.sharded(&settings.config, &settings.services, shards).ok()?.to_string())
            })?
        });
        answer.filter(move |chunk| rewriter.feed(chunk));
        if let (Some(id), Content::Whole(page)) = (id, answer.response.body()) {
            self.0.lock().insert(id, page.clone(), page.len() + 128);
        }
    }
}
