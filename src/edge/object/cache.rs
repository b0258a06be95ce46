//! Objects, their variants and their slices, laid out in the store.
//!
//! An object's first variant is under `Part::Head`, and its `Vary` leads to the others.

use std::hash::Hasher;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use siphasher::sip::SipHasher13;

use super::{Entry, Object, RequestFields, Shelf};
use crate::caching::freshness::Reuse;
use crate::caching::range::SLICE;
use crate::caching::vary::Variant;
use crate::edge::clock::now;
use crate::edge::store::{Fate, Key, Part, SLICE_BYTES, Store, Tier};
use crate::fleet::purge::{Follower, Verdict};
use crate::placement::KeyId;

const _: () = assert!(SLICE == SLICE_BYTES as u64);

/// The rest of a longer body enters memory only when it is read again. Most such bodies are not, and
/// giving each byte a fresh page costs as much as encrypting it.
const WARM_BYTES: u64 = 16 * SLICE;

#[derive(Clone)]
pub struct Cache(Store<Entry>);

#[derive(Default)]
pub struct Lookup {
    /// The copy for this request, however old.
    pub found: Option<(Arc<Object>, Tier)>,
    /// The first variant, unless it is the fresh answer. It shows what the object varies by.
    pub other: Option<Arc<Object>>,
}

/// How far a lookup goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// It never waits.
    Memory,
    Disk,
}

impl Cache {
    pub fn new(store: Store<Entry>) -> Self {
        Self(store)
    }

    /// The same cache, for putting what took `time` to fetch.
    pub fn costing(&self, time: Duration) -> Self {
        Self(self.0.costing(time.into()))
    }

    pub fn has_room(&self) -> bool {
        self.0.has_room()
    }

    pub async fn lookup(
        &self,
        id: KeyId,
        path: &str,
        request: &impl RequestFields,
        reach: Reach,
    ) -> Lookup {
        let Some((first, family, tier)) = self.head_within(key(id, Part::Head), reach).await else {
            return Lookup::default();
        };
        let is_right = |it: &Object| *it.key == *path && it.answers(request);
        if is_right(&first) && first.terms.freshness.reuse(now()) == Reuse::Fresh {
            return Lookup { found: Some((first, tier)), other: None };
        }
        // A stale first variant may have been revalidated as one of the others.
        let mut found = is_right(&first).then(|| (first.clone(), tier));
        let vary = &first.terms.vary;
        for variant in vary.kin_variants(request.for_vary(vary)) {
            let other = self.head_within(variant_key(id, family, &variant), reach).await;
            let Some((other, _, tier)) = other.filter(|(it, ..)| is_right(it)) else { continue };
            if found
                .as_ref()
                .is_none_or(|(it, _)| it.terms.freshness.born < other.terms.freshness.born)
            {
                found = Some((other, tier));
            }
        }
        Lookup { found, other: Some(first) }
    }

    /// Stores a head, unless by the time that the disk has room it is no longer `wanted`.
    pub async fn put(&self, id: KeyId, object: Arc<Object>, wanted: impl Fn() -> bool) -> bool {
        let room = self
            .0
            .reserve(&key(id, Part::Head), &Entry::Head { object: object.clone(), family: 0 })
            .await;
        let (place, family) = self.place(id, &object).await;
        if !wanted() {
            return false;
        }
        self.0.insert(place, Arc::new(Entry::Head { object, family }), room);
        // An invalidation on another thread may have come between the question and the insertion.
        let wanted = wanted();
        if !wanted {
            self.0.remove(&place);
        }
        wanted
    }

    /// Whether a stored head leads to the slices of `object`.
    pub async fn lists(&self, id: KeyId, object: &Object) -> bool {
        let stored = self.head(self.place(id, object).await.0).await;
        stored.is_some_and(|(stored, ..)| stored.shelf() == object.shelf())
    }

    /// Forgets `object`, unless another has taken its place. Its slices are left to eviction,
    /// because downloads under way may still need them.
    pub async fn discard(&self, id: KeyId, object: &Object) {
        let (place, _) = self.place(id, object).await;
        let same = |it: &Object| it.version == object.version && it.stamp == object.stamp;
        if self.head(place).await.is_some_and(|(stored, ..)| same(&stored)) {
            self.0.remove(&place);
        }
    }

    /// Forgets every variant.
    pub fn invalidate(&self, id: KeyId) {
        self.0.remove(&key(id, Part::Head));
    }

    /// The slice that holds `offset`.
    pub async fn slice(&self, id: KeyId, shelf: Shelf, offset: u64) -> Option<(Bytes, Tier)> {
        let (entry, tier) = self.0.get(&slice_key(id, shelf, offset)?).await?;
        match &*entry {
            Entry::Slice(bytes) => Some((bytes.clone(), tier)),
            Entry::Head { .. } => None,
        }
    }

    pub fn slice_in_memory(&self, id: KeyId, shelf: Shelf, offset: u64) -> Option<Bytes> {
        match &*self.0.in_memory(&slice_key(id, shelf, offset)?)? {
            Entry::Slice(bytes) => Some(bytes.clone()),
            Entry::Head { .. } => None,
        }
    }

    pub fn has_slice(&self, id: KeyId, shelf: Shelf, offset: u64) -> bool {
        slice_key(id, shelf, offset).is_some_and(|key| self.0.contains(&key))
    }

    pub async fn put_slice(&self, id: KeyId, shelf: Shelf, offset: u64, bytes: Bytes) {
        let Some(key) = slice_key(id, shelf, offset) else { return };
        let entry = Arc::new(Entry::Slice(bytes));
        if offset < WARM_BYTES {
            self.0.put(key, entry).await
        } else {
            self.0.put_cold(key, entry).await
        }
    }

    pub async fn flush(&self) {
        if let Err(error) = self.0.flush().await {
            tracing::warn!("cannot write the last objects to the disk: {error}");
        }
    }

    /// Frees what purges have named, and stamps the rest anew before the purge log forgets them.
    pub async fn sweep_when_due(self, purges: Arc<Follower>) {
        loop {
            let (sweep, judge) = (purges.sweep_due().await, purges.clone());
            match self.0.sweep(move |entry| fate(entry, &judge)).await {
                Ok(()) => purges.swept(sweep).await,
                Err(error) => tracing::warn!("cannot sweep purged objects from the disk: {error}"),
            }
        }
    }

    async fn head(&self, key: Key) -> Option<(Arc<Object>, u64, Tier)> {
        self.head_within(key, Reach::Disk).await
    }

    async fn head_within(&self, key: Key, reach: Reach) -> Option<(Arc<Object>, u64, Tier)> {
        let (entry, tier) = match reach {
            Reach::Memory => (self.0.in_memory(&key)?, Tier::Memory),
            Reach::Disk => self.0.get(&key).await?,
        };
        match &*entry {
            Entry::Head { object, family } => Some((object.clone(), *family, tier)),
            Entry::Slice(_) => None,
        }
    }

    /// Where `object` belongs, and in which family.
    async fn place(&self, id: KeyId, object: &Object) -> (Key, u64) {
        let first = key(id, Part::Head);
        let stored = self.head(first).await;
        match stored.filter(|(stored, ..)| stored.terms.vary.is_kin(&object.terms.vary)) {
            Some((stored, family, _)) if stored.variant == object.variant => (first, family),
            Some((_, family, _)) => (variant_key(id, family, &object.variant), family),
            None => (first, fastrand::u64(..)),
        }
    }
}

fn fate(entry: &Entry, purges: &Follower) -> Fate<Entry> {
    let Entry::Head { object, family } = entry else { return Fate::Keep };
    match purges.renew(&object.service, &object.key, object.tags(), object.stamp) {
        Some(stamp) if stamp != object.stamp => {
            let object = Arc::new(Object { stamp, ..Object::clone(object) });
            Fate::Replace(Entry::Head { object, family: *family })
        }
        None if object.verdict(purges) == Verdict::Purged => Fate::Remove,
        _ => Fate::Keep,
    }
}

fn key(id: KeyId, part: Part) -> Key {
    Key { object: *id.as_bytes(), part }
}

fn variant_key(id: KeyId, family: u64, variant: &Variant) -> Key {
    let mut hasher = SipHasher13::new_with_keys(family, variant.codings.0.into());
    hasher.write(&variant.values);
    key(id, Part::Variant(hasher.finish()))
}

fn slice_key(id: KeyId, shelf: Shelf, offset: u64) -> Option<Key> {
    Some(key(id, Part::Slice { version: shelf.0, index: (offset / SLICE).try_into().ok()? }))
}
