//! A compressed body in the store: its length in eight bytes, then its bytes, cut into slices.

use bytes::{Buf, Bytes};

use crate::caching::compression::Coding;
use crate::caching::range::{SLICE, slice_start};
use crate::edge::object::{Cache, Object, Shelf};
use crate::edge::upstream::Failure;
use crate::placement::KeyId;

/// Part of the shelf's name, so that another layout would meet none of this one's slices.
const LAYOUT_V1: u64 = 0x7761_7970_6F73_7401;
const LENGTH_BYTES: u64 = 8;
/// What a paused client holds on to.
const PIECE: usize = 128 << 10;

/// One body in one coding.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Form {
    id: KeyId,
    shelf: u64,
    pub(super) coding: Coding,
}

/// Reads a stored form.
pub struct Slices {
    pub length: u64,
    form: Form,
    cache: Cache,
    offset: u64,
    in_hand: Bytes,
}

impl Form {
    pub fn new(id: KeyId, object: &Object, coding: Coding) -> Self {
        Self { id, shelf: object.body_id.0 ^ LAYOUT_V1 ^ (coding as u64) << 8, coding }
    }

    pub(super) fn in_memory(self, cache: &Cache) -> Option<Bytes> {
        let mut first = cache.slice_in_memory(self.id, Shelf(self.shelf), 0)?;
        (first.try_get_u64().ok()? == first.len() as u64).then_some(first)
    }

    pub(super) async fn open(self, cache: &Cache) -> Option<Slices> {
        let (mut in_hand, _) = cache.slice(self.id, Shelf(self.shelf), 0).await?;
        let length = in_hand.try_get_u64().ok()?;
        let mut rest = (SLICE..length.checked_add(LENGTH_BYTES)?).step_by(SLICE as usize);
        rest.all(|offset| cache.has_slice(self.id, Shelf(self.shelf), offset)).then(|| Slices {
            length,
            form: self,
            cache: cache.clone(),
            offset: LENGTH_BYTES,
            in_hand,
        })
    }

    pub(super) async fn put(self, cache: &Cache, chunks: &[Bytes]) {
        let length: usize = chunks.iter().map(Bytes::len).sum();
        let mut whole = Vec::from((length as u64).to_be_bytes());
        chunks.iter().for_each(|chunk| whole.extend_from_slice(chunk));
        // The first goes last, so that whoever finds it finds the rest.
        for (index, slice) in whole.chunks(SLICE as usize).enumerate().rev() {
            cache
                .put_slice(
                    self.id,
                    Shelf(self.shelf),
                    index as u64 * SLICE,
                    Bytes::copy_from_slice(slice),
                )
                .await;
        }
    }
}

impl Slices {
    /// `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        if self.offset >= self.length + LENGTH_BYTES {
            return Ok(None);
        }
        if self.in_hand.is_empty() {
            let found = self.cache.slice(self.form.id, Shelf(self.form.shelf), self.offset).await;
            let skipped = (self.offset - slice_start(self.offset)) as usize;
            let (slice, _) =
                found.filter(|(slice, _)| slice.len() > skipped).ok_or(Failure::Gap)?;
            self.in_hand = slice.slice(skipped..);
        }
        let piece = self.in_hand.split_to(self.in_hand.len().min(PIECE));
        self.offset += piece.len() as u64;
        Ok(Some(piece))
    }

    pub fn pause(&mut self) {
        self.in_hand = Bytes::new();
    }
}
