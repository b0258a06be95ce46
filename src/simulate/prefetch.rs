//! Each edge's `pattern` prefetcher, and what it gains and wastes.

use std::collections::HashMap;

use super::caches::{Caches, Supplier, Supply};
use super::input::Request;
use super::outcome::Recorder;
use crate::config::EdgeId;
use crate::content::predictor::Predictor;
use crate::placement::KeyId;
use crate::recent::Recent;

/// The keys whose sizes, and the prefetches whose use, are remembered.
const REMEMBERED: usize = 1 << 20;

pub struct Prefetchers {
    predictors: HashMap<EdgeId, Predictor>,
    sizes: Recent<KeyId, u64>,
    /// Those not yet asked for, with their sizes and the times at which they are in.
    unused: Recent<KeyId, (u64, f64)>,
}

impl Prefetchers {
    pub fn new() -> Self {
        Self {
            predictors: HashMap::new(),
            sizes: Recent::new(REMEMBERED),
            unused: Recent::new(REMEMBERED),
        }
    }

    /// A request that comes before its prefetch is in waits for the rest.
    pub fn note_use(&mut self, request: &Request, supply: &mut Supply, recorder: &mut Recorder) {
        if let Some((bytes, ready_at)) =
            self.unused.remove(&request.key).filter(|_| supply.supplier != Supplier::Origin)
        {
            supply.wait = supply.wait.max(ready_at - request.at);
            recorder.record_use(bytes);
        }
    }

    pub fn follow(
        &mut self,
        edge: EdgeId,
        request: &Request,
        caches: &mut Caches,
        alive: &[bool],
        recorder: &mut Recorder,
    ) {
        let Some(name) = request.name.as_deref().filter(|_| request.cacheable) else { return };
        self.sizes.insert(request.key, request.size, 1);
        for next in
            self.predictors.entry(edge).or_default().observe(request.client, name, request.at)
        {
            let Some((site, target)) = next.split_once(' ') else { continue };
            let key = KeyId::from_parts([site, target]);
            // A log does not give the size of what nobody has yet asked for.
            let size = self.sizes.get(&key).map_or(request.size, |size| *size);
            if !caches.holds(edge, key) {
                let supply = caches.serve(
                    edge,
                    &Request { key, size, bytes: size, name: None, ..*request },
                    alive,
                    true,
                );
                recorder.record_prefetch(size, supply);
                if supply.supplier == Supplier::Origin {
                    self.unused.insert(key, (size, request.at + supply.wait), 1);
                }
            }
        }
    }
}
