//! One request's way through a body that is in slices, some stored and some still to be fetched.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};

use super::cursor::Cursor;
use super::progress::{End, Head};
use super::request::CacheRequest;
use super::rescue::Sent;
use super::start::Fills;
use super::transfer::Follow;
use crate::caching::range::{END, SLICE, slice_start, whole_slices};
use crate::edge::object::{Cache, Object, Shelf};
use crate::edge::store::Tier;
use crate::edge::upstream::{Failure, Kind};

/// A new fill stops short of stored slices, if there are some among this many.
const LOOK_AHEAD_SLICES: u64 = 256;
/// What a slice takes at 50 MB/s.
const TIME_PER_SLICE: Duration = Duration::from_millis(20);
/// Fills that may end in a row without bringing a reader its next byte.
const MAX_FRUITLESS_FILLS: usize = 4;
/// A slice is given out in pieces of this size, which is what a paused client holds on to.
const PIECE: usize = 128 << 10;

pub struct Reader {
    fills: Fills,
    request: Arc<CacheRequest>,
    object: Arc<Object>,
    shelf: Shelf,
    /// What is left to read.
    span: Range<u64>,
    follow: Option<Follow>,
    /// The next bytes, and where they came from.
    in_hand: Option<(Bytes, Supplier)>,
    /// Where it began.
    first: u64,
    /// Kept from when it first needs a fill.
    sent: Option<Sent>,
    /// It has left the stored version for this transfer.
    rescued: Option<Box<Cursor>>,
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
        let first = span.start;
        let sent = follow.as_ref().and_then(|_| Sent::new(&request, &object, first..first));
        Self {
            fills,
            request,
            object,
            shelf,
            span,
            follow,
            in_hand: None,
            first,
            sent,
            rescued: None,
        }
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
        self.in_hand = self.read().await?;
        Ok(self.in_hand.as_ref().map(|(_, supplier)| *supplier))
    }

    /// `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        if self.in_hand.is_none() && self.rescued.is_none() {
            match self.read().await {
                Err(Failure::Changed) => Box::pin(self.rescue()).await.ok_or(Failure::Changed)?,
                read => self.in_hand = read?,
            }
        }
        let piece = match (&mut self.rescued, &mut self.in_hand) {
            (Some(_), _) if self.span.is_empty() => return Ok(None),
            (Some(cursor), _) => cursor.take(self.span.end).await?.ok_or(Failure::Gap)?,
            (None, Some((bytes, _))) => bytes.split_to(bytes.len().min(PIECE)),
            (None, None) => return Ok(None),
        };
        self.in_hand.take_if(|(bytes, _)| bytes.is_empty());
        self.span.start += piece.len() as u64;
        if let Some(sent) = &mut self.sent {
            sent.add(&piece);
        }
        Ok(Some(piece))
    }

    /// Lets go of the slice that it is in, if that can be had again.
    pub fn pause(&mut self) {
        let resumable = self.object.is_resumable();
        self.in_hand.take_if(|(_, supplier)| resumable || matches!(supplier, Supplier::Store(_)));
    }

    async fn rescue(&mut self) -> Option<()> {
        let (sent, context) = (self.sent.take()?, &self.fills.0);
        let cursor = sent.rescue(context, &self.request, &self.object, self.span.end).await?;
        (self.rescued, self.follow) = (Some(Box::new(cursor)), None);
        Some(())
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
                    let stored = self.first..self.span.start;
                    self.sent =
                        self.sent.take().or_else(|| Sent::new(&self.request, &self.object, stored));
                    self.follow = Some(self.resume().await?);
                }
            }
        };
        bytes.truncate((self.span.end - self.span.start).min(bytes.len() as u64) as usize);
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

    async fn stored(&mut self) -> Option<(Bytes, Supplier)> {
        let offset = self.span.start;
        let (mut slice, tier) =
            self.fills.0.cache.slice(self.request.id, self.shelf, offset).await?;
        let within = (offset % SLICE) as usize;
        (within < slice.len()).then(|| {
            slice.advance(within);
            (slice, Supplier::Store(tier))
        })
    }

    async fn resume(&mut self) -> Result<Follow, Failure> {
        let Self { fills, request, object, shelf, span, .. } = self;
        let Some(length) = object.length.filter(|_| object.is_resumable()) else {
            // The index listed a slice that the disk could not give. The next request starts afresh.
            fills.0.cache.discard(request.id, object).await;
            return Err(Failure::Gap);
        };
        let (start, end) = (slice_start(span.start), whole_slices(span).end.min(length));
        // Stopping for stored slices costs a round trip, in which a far upstream could send them.
        let round_trip = fills.0.upstreams.round_trip(&request.backend);
        let worth_a_stop =
            (round_trip.as_millis() / TIME_PER_SLICE.as_millis()).clamp(1, 32) as u64;
        let is_stored =
            |offset| offset >= end || fills.0.cache.has_slice(request.id, *shelf, offset);
        let later = (1..LOOK_AHEAD_SLICES).map(|slices| start + slices * SLICE);
        let mut later = later.take_while(|&offset| offset < end);
        let run = later.find(|offset| (0..worth_a_stop).all(|n| is_stored(offset + n * SLICE)));
        let end = run.unwrap_or(end);
        fills.resume(request, object, start..end).ok_or(Failure::Gap)
    }
}
