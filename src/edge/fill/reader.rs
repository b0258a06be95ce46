//! One request's way through a body that is in slices, some stored and some still to be fetched.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::progress::{End, Head};
use super::request::CacheRequest;
use super::start::Fills;
use super::transfer::Follow;
use crate::caching::range::{END, SLICE, slice_start, whole_slices};
use crate::edge::object::{Cache, Object, Shelf};
use crate::edge::store::Tier;
use crate::edge::upstream::{Failure, Kind};

/// A new fill stops short of a stored slice, if there is one among this many.
const LOOK_AHEAD_SLICES: u64 = 256;
/// Fills that may end in a row without bringing a reader its next byte.
const MAX_FRUITLESS_FILLS: usize = 4;

pub struct Reader {
    fills: Fills,
    request: Arc<CacheRequest>,
    object: Arc<Object>,
    shelf: Shelf,
    /// What is left to read.
    span: Range<u64>,
    follow: Option<Follow>,
    primed: Option<Bytes>,
}

/// Where some bytes came from.
#[derive(Clone, Copy)]
pub enum Supplier {
    Store(Tier),
    Upstream(Kind),
}

/// What a fill has for a reader.
enum Offer {
    Bytes(Bytes, Supplier),
    Wait,
    /// The body has no more.
    Finished,
    Broken(Failure),
    /// These bytes are behind the window, or beyond the fill.
    Elsewhere,
}

impl Reader {
    /// Whether all that `request` needs of `object` is stored, coming with `follow`, or can be fetched.
    pub fn can_read(
        cache: &Cache,
        request: &CacheRequest,
        object: &Object,
        follow: Option<&Follow>,
    ) -> bool {
        let Some(shelf) = object.shelf().filter(|_| !object.is_resumable()) else { return true };
        let span = request.span(object);
        let coming = follow.map_or(0..0, |follow| follow.progress.borrow().promised());
        let stored = |part: Range<u64>| {
            let mut slices = whole_slices(&part).step_by(SLICE as usize);
            part.is_empty() || slices.all(|offset| cache.has_slice(request.id, shelf, offset))
        };
        stored(span.start..span.end.min(coming.start))
            && stored(span.start.max(coming.end)..span.end)
    }

    pub fn new(
        fills: &Fills,
        request: &Arc<CacheRequest>,
        object: &Arc<Object>,
        shelf: Shelf,
        span: Range<u64>,
        follow: Option<Follow>,
    ) -> Self {
        let (fills, request, object) = (fills.clone(), request.clone(), object.clone());
        Self { fills, request, object, shelf, span, follow, primed: None }
    }

    /// Gets the first bytes in hand, and says where from, unless they come with the head's own fill.
    pub async fn prime(&mut self) -> Result<Option<Supplier>, Failure> {
        if let Some(follow) = &self.follow {
            let (progress, start) = (follow.progress.borrow(), self.span.start);
            if progress.promised().contains(&start) && progress.is_near(start) {
                return Ok(None);
            }
        }
        if self.object.is_resumable() {
            self.follow = None;
        }
        let first = self.read().await?;
        Ok(first.map(|(bytes, supplier)| {
            self.primed = Some(bytes);
            supplier
        }))
    }

    /// `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        match self.primed.take() {
            Some(bytes) => Ok(Some(bytes)),
            None => Ok(self.read().await?.map(|(bytes, _)| bytes)),
        }
    }

    async fn read(&mut self) -> Result<Option<(Bytes, Supplier)>, Failure> {
        let mut fruitless = 0;
        let (mut bytes, supplier) = loop {
            if self.span.is_empty() {
                return Ok(None);
            }
            match self.offer() {
                Offer::Bytes(bytes, supplier) => break (bytes, supplier),
                Offer::Finished => return Ok(None),
                Offer::Broken(failure) => return Err(failure),
                Offer::Wait => self.changed().await,
                Offer::Elsewhere => {
                    if let Some(found) = self.stored().await {
                        break found;
                    }
                    fruitless += 1;
                    if fruitless > MAX_FRUITLESS_FILLS {
                        return Err(Failure::Gap);
                    }
                    self.follow = Some(self.resume().await?);
                }
            }
        };
        bytes.truncate((self.span.end - self.span.start).min(bytes.len() as u64) as usize);
        self.span.start += bytes.len() as u64;
        Ok(Some((bytes, supplier)))
    }

    fn offer(&mut self) -> Offer {
        let offset = self.span.start;
        let Some(Follow { fill, progress: receiver }) = &mut self.follow else {
            return Offer::Elsewhere;
        };
        let progress = receiver.borrow_and_update();
        if progress.reaches(offset) {
            fill.demand(offset);
            return match (progress.window.read(offset), &progress.head) {
                (Some(bytes), Some(Head::Shared { from, .. })) => {
                    Offer::Bytes(bytes, Supplier::Upstream(*from))
                }
                _ => Offer::Wait,
            };
        }
        if offset < progress.window.start() {
            return Offer::Elsewhere;
        }
        let offer = match &progress.end {
            Some(End::Complete) if self.span.end == END => Offer::Finished,
            Some(End::Broken(failure)) if offset < progress.until => Offer::Broken(failure.clone()),
            _ => Offer::Elsewhere,
        };
        drop(progress);
        self.follow = None;
        offer
    }

    async fn changed(&mut self) {
        if let Some(follow) = &mut self.follow {
            // The sender is in the fill, which `follow` keeps alive.
            let _ = follow.progress.changed().await;
        }
    }

    async fn stored(&self) -> Option<(Bytes, Supplier)> {
        let offset = self.span.start;
        let (mut slice, tier) =
            self.fills.0.cache.slice(self.request.id, self.shelf, offset).await?;
        let within = (offset % SLICE) as usize;
        (within < slice.len()).then(|| {
            slice.advance(within);
            (slice, Supplier::Store(tier))
        })
    }

    async fn resume(&self) -> Result<Follow, Failure> {
        let Self { fills, request, object, shelf, span, .. } = self;
        let Some(length) = object.length.filter(|_| object.is_resumable()) else {
            // The index listed a slice that the disk could not give. The next request starts afresh.
            fills.0.cache.discard(request.id, object).await;
            return Err(Failure::Gap);
        };
        let (start, end) = (slice_start(span.start), whole_slices(span).end.min(length));
        let later = (1..LOOK_AHEAD_SLICES).map(|slices| start + slices * SLICE);
        let mut later = later.take_while(|&offset| offset < end);
        let end = later
            .find(|&offset| fills.0.cache.has_slice(request.id, *shelf, offset))
            .unwrap_or(end);
        fills.resume(request, object, start..end).ok_or(Failure::Gap)
    }
}
