//! Whether an edge stores an object whose home is elsewhere.

use std::sync::atomic::Ordering::SeqCst;

use super::context::Running;
use super::history::Relayed;
use super::request::Requester;
use crate::caching::range::SLICE;
use crate::caching::relay::{Keep, Passing};
use crate::config::Name;
use crate::edge::clock::now;
use crate::edge::object::Object;
use crate::edge::upstream::Kind;

/// The edge that took the object last. Only an answer from it brings the pointer back.
pub fn take_pointer(Running { context, fill, .. }: &Running) -> Option<Name> {
    fill.request.backend.config.peering.relay?;
    let mut relayed = context.history.relayed(fill.request.id);
    let taker = relayed.pointer.take()?;
    context.history.note_relayed(fill.request.id, relayed);
    Some(taker).filter(|taker| fill.request.trail.as_ref().is_none_or(|it| it.taker != *taker))
}

pub fn keeps(Running { context, fill, .. }: &Running, object: &Object, from: Kind) -> bool {
    let (request, peering) = (&fill.request, &fill.request.backend.config.peering);
    // A slow reader of such a body has nowhere but the store to catch up from.
    let needs_store = !object.is_resumable() && object.length.is_none_or(|it| it > SLICE);
    let is_taker = request.requester == Requester::Prefetch
        || (peering.relay.is_some() && request.is_from_client());
    if !from.is_relayed() || needs_store || is_taker {
        return true;
    }
    let (earlier, trail) = (context.history.relayed(request.id), request.trail.as_deref());
    let (waiting, freshness) = (fill.requests.load(SeqCst), &object.terms.freshness);
    let requests = earlier.requests.saturating_add(waiting);
    let is_only = |child: &&Name| {
        waiting == 1 && (earlier.requests == 0 || earlier.only_child.as_ref() == Some(child))
    };
    let (only_child, is_popular) =
        (trail.map(|it| &it.child).filter(is_only).cloned(), requests >= peering.store_after);
    let keep = match peering.relay {
        Some(relay) => relay.keeps(Passing {
            is_popular,
            has_room: context.cache.has_room(),
            is_for_one_neighbour: only_child.is_some(),
            depth: request.backend.tree.depth(request.place),
            size: object.length,
            has_pointer: from == Kind::Pointer,
            life: freshness.lifetime.saturating_sub(freshness.age(now())),
        }),
        None if is_popular => Keep::Data,
        None => Keep::Nothing,
    };
    let pointer = trail.filter(|_| keep == Keep::Pointer).map(|it| it.taker.clone());
    context.history.note_relayed(request.id, Relayed { requests, only_child, pointer });
    keep == Keep::Data
}
