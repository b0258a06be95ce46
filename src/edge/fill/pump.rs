//! Moves a fill's body into its window and the store, from whichever upstream can still give it.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crc32fast::Hasher;
use http::StatusCode;

use super::context::Running;
use super::cursor::Cursor;
use super::progress::{End, Head};
use super::rescue::is_alike;
use super::transfer::Fill;
use super::window::Window;
use crate::caching::conditional::same_validators;
use crate::caching::range::{END, SLICE, may_refuse_range, slice_start};
use crate::caching::storable::states_lifetime;
use crate::edge::object::{Object, Place, Version};
use crate::edge::upstream::{Extent, Failure, Kind, Reply, Route};

/// A fill that has waited this long for its readers hangs up, if it can start again from there.
/// Origins cut a connection that takes nothing, commonly after a minute.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A body that can only be had from its start is finished with nobody waiting, up to this size.
const MAX_UNATTENDED_BYTES: u64 = 256 << 20;
/// A body of unknown length may never end, so it is given this long once nobody waits for it.
const UNATTENDED_STREAM: Duration = Duration::from_secs(10);
/// The same, if it was not the origin that said that it could be stored.
const UNATTENDED_GUESS: Duration = Duration::from_secs(1);
/// Servers behind one name may each have their own validator for a file, and another try may meet
/// the first again.
const TRIES_FOR_VERSION: usize = 4;

pub(super) struct Pump<'a> {
    running: &'a Running,
    route: Route<'a>,
    object: Arc<Object>,
    kept: bool,
    /// The head has yet to be stored.
    uncommitted: bool,
    /// The upstream answers ranges, so stopping wastes nothing.
    seekable: bool,
    offset: u64,
    until: u64,
    trail: Option<Trail>,
    /// The kind of upstream that it began with.
    from: Kind,
}

/// Kept while a peer is giving a body that has no strong validator. Should the peer fail, another
/// transfer can take over if it has the same bytes so far.
struct Trail {
    start: u64,
    checksum: Hasher,
}

/// The task of a fill that fetches more slices of a known object.
pub(super) async fn resume(running: Running, object: Arc<Object>, span: Range<u64>) {
    let Running { context, fill, .. } = &running;
    let mut pump = Pump {
        route: running.route(),
        kept: context.cache.lists(fill.request.id, &object).await,
        uncommitted: false,
        seekable: true,
        offset: span.start,
        until: span.end,
        trail: None,
        from: Kind::Origin,
        running: &running,
        object,
    };
    let end = match pump.reopen().await {
        Ok(cursor) => pump.drain(cursor).await,
        Err(failure) => Err(failure),
    };
    pump.running.fill.end(end.unwrap_or_else(End::Broken));
}

/// Returns when it has stopped a fill that nobody has followed for a while.
async fn until_abandoned(fill: &Fill, object: Arc<Object>) {
    loop {
        fill.progress.closed().await;
        let stated = states_lifetime(&object.headers);
        tokio::time::sleep(if stated { UNATTENDED_STREAM } else { UNATTENDED_GUESS }).await;
        if fill.stop_if_unread() {
            return;
        }
    }
}

impl<'a> Pump<'a> {
    /// For the body that comes with a new head.
    pub fn first(running: &'a Running, route: Route<'a>, object: Arc<Object>, kept: bool) -> Self {
        let (offset, until) = {
            let progress = running.fill.progress.borrow();
            (progress.window.start(), progress.until)
        };
        let seekable = object.is_resumable();
        Self {
            running,
            route,
            object,
            kept,
            uncommitted: kept,
            seekable,
            offset,
            until,
            trail: None,
            from: Kind::Origin,
        }
    }

    pub async fn run(mut self, reply: Reply, Extent { span, length }: Extent) {
        self.running.note_shared(&self.object);
        if reply.status != StatusCode::PARTIAL_CONTENT {
            self.seekable &= (self.offset, self.until) == (0, END);
            (self.offset, self.until) = (0, END);
        }
        self.until = self.until.min(length.unwrap_or(END));
        if reply.feed.kind() != Kind::Origin && !self.object.version.is_strong() {
            self.trail = Some(Trail { start: self.offset, checksum: Hasher::new() });
        }
        let cursor = Cursor::new(reply.feed, span);
        let end = self.drain(cursor).await;
        self.running.fill.end(end.unwrap_or_else(End::Broken));
    }

    async fn drain(&mut self, mut cursor: Cursor) -> Result<End, Failure> {
        let progress = &self.running.fill.progress;
        self.from = cursor.feed.kind();
        // Before the head is stored, so that whoever finds it there finds this fill too.
        progress.send_if_modified(|progress| {
            (progress.shelf, progress.seekable) = (self.object.shelf(), self.seekable);
            (progress.window, progress.until) = (Window::at(self.offset), self.until);
            false
        });
        if self.object.length == Some(0) {
            self.finish_slice(&[], true).await;
        } else if self.uncommitted && self.object.is_resumable() && self.object.length > Some(SLICE)
        {
            // Its head goes first, so that other requests can fetch and keep other slices.
            self.uncommitted = false;
            self.running.commit(self.object.clone(), self.from).await;
        }
        let head = Head::Shared { object: self.object.clone(), from: self.from, kept: self.kept };
        progress.send_modify(|progress| progress.head = Some(head));
        let mut abandoned = pin!(until_abandoned(&self.running.fill, self.object.clone()));
        while self.offset < self.until {
            let border = (slice_start(self.offset) + SLICE).min(self.until);
            let taken = tokio::select! {
                biased;
                taken = cursor.take(border) => taken,
                () = &mut abandoned, if self.object.length.is_none() => return Ok(End::Stopped),
            };
            let chunk = match taken {
                Ok(Some(chunk)) => chunk,
                Ok(None) if self.object.length.is_none() => {
                    self.finish_slice(&[], true).await;
                    return Ok(End::Complete);
                }
                // An origin may give less of a range than it was asked for, and say so.
                Ok(None) if cursor.is_spent() => {
                    cursor = self.reopen().await?;
                    continue;
                }
                failed => {
                    let failure = failed.err().unwrap_or(Failure::Gap);
                    if !self.route.move_on(cursor.feed).await {
                        return Err(failure);
                    }
                    cursor = self.reopen().await?;
                    continue;
                }
            };
            if let Some(trail) = &mut self.trail {
                trail.checksum.update(&chunk);
            }
            let end = self.offset + chunk.len() as u64;
            if end < border {
                self.offset = end;
                self.running.fill.progress.send_modify(|progress| progress.window.push(chunk));
                continue;
            }
            self.finish_slice(&chunk, Some(end) == self.object.length).await;
            if self.offset < self.until && !self.is_wanted_further().await {
                return Ok(End::Stopped);
            }
        }

        Ok(if Some(self.offset) == self.object.length { End::Complete } else { End::Stopped })
    }

    /// Stores the slice that ends with `chunk`, and only then shows readers its end: whoever has had
    /// a whole response finds it stored.
    async fn finish_slice(&mut self, chunk: &[u8], is_last: bool) {
        let Running { context, fill, .. } = self.running;
        let slice = fill.progress.borrow().window.slice_with(chunk);
        let start = slice_start(self.offset);
        self.offset += chunk.len() as u64;
        let inline = is_last && start == 0;
        if let Some(shelf) =
            self.object.shelf().filter(|_| self.kept && !inline && !slice.is_empty())
        {
            // A fill may run over slices that are stored, if stopping for them would take longer.
            if !context.cache.has_slice(fill.request.id, shelf, start) {
                self.running.cache().put_slice(fill.request.id, shelf, start, slice.clone()).await;
            }
        }
        if self.uncommitted && (is_last || self.offset == self.until) {
            self.uncommitted = false;
            let body = if inline { Place::Inline(slice.clone()) } else { self.object.body.clone() };
            let length = self.object.length.unwrap_or(self.offset);
            self.running.commit(Arc::new(self.object.completed(length, body)), self.from).await;
        }
        if !slice.is_empty() {
            fill.progress.send_modify(|progress| progress.window.seal(slice));
        }
    }

    /// Waits until a reader is near enough to need the next slice. False if none will be.
    async fn is_wanted_further(&self) -> bool {
        let fill = &self.running.fill;
        loop {
            if fill.progress.receiver_count() == 0 {
                let size = self.object.length.unwrap_or(self.offset);
                if self.kept && !self.seekable && size <= MAX_UNATTENDED_BYTES {
                    return true;
                }
                if fill.stop_if_unread() {
                    return false;
                }
            }
            if self.offset <= fill.demand.load(SeqCst).saturating_add(SLICE) {
                return true;
            }
            tokio::select! {
                () = fill.demanded.notified() => {}
                () = fill.progress.closed() => {}
                () = tokio::time::sleep(LONGEST_PAUSE), if self.seekable => {
                    // Its readers may stay paused for long, and they keep the window alive.
                    fill.progress.send_modify(|progress| progress.window = Window::at(self.offset));
                    return false;
                }
            }
        }
    }

    /// Finds an upstream for the rest of this very body.
    async fn reopen(&mut self) -> Result<Cursor, Failure> {
        let (mut tries, mut by_range) = (1, true);
        loop {
            let start = self.trail.as_ref().map_or(self.offset, |trail| trail.start);
            let asked = if by_range { start..self.until } else { 0..END };
            let reply = self.route.open(&self.running.fetch(asked, None)).await?;
            let (refused, alike) =
                (by_range && may_refuse_range(reply.status), is_alike(&self.object, &reply));
            match self.take_over(reply).await {
                Ok(cursor) => return Ok(cursor),
                Err(_) if self.route.reject() => {}
                Err(_) if refused => by_range = false,
                Err(Failure::Changed) if alike && tries < TRIES_FOR_VERSION => tries += 1,
                Err(failure) => {
                    if failure == Failure::Changed {
                        let Running { context, fill, .. } = self.running;
                        context.history.note_changed(fill.request.id);
                        context.cache.discard(fill.request.id, &self.object).await;
                    }
                    return Err(failure);
                }
            }
        }
    }

    /// Checks that `reply` has the same body, and reads it up to where the fill stands.
    async fn take_over(&mut self, reply: Reply) -> Result<Cursor, Failure> {
        let object = &self.object;
        let status = reply.whole_status();
        if status != object.status {
            let gone = matches!(status.as_u16(), 404 | 410 | 416);
            return Err(if gone { Failure::Changed } else { Failure::Status(status) });
        }
        let Extent { span, length } = reply.extent().ok_or(Failure::Status(reply.status))?;
        let version = match reply.feed.is_from_peer() {
            true => reply.version,
            false => Some(Version::of(status, &reply.headers, &object.variant)),
        };
        let proven = version == Some(object.version);
        let comparable = version.is_some() && same_validators(&object.headers, &reply.headers);
        let trail = self.trail.as_ref().filter(|_| comparable && !proven);
        let other_length = length.zip(object.length).is_some_and(|(theirs, ours)| theirs != ours);
        if other_length || !(proven || trail.is_some()) {
            return Err(Failure::Changed);
        }
        let start = trail.map_or(self.offset, |trail| trail.start);
        let is_partial = reply.status == StatusCode::PARTIAL_CONTENT;
        if is_partial && (span.start > start || span.end <= self.offset) {
            return Err(Failure::Status(reply.status));
        }
        let mut cursor = Cursor::new(reply.feed, span);
        cursor.skip_to(start, |_| {}).await?;
        if let Some(trail) = trail {
            let mut checksum = Hasher::new();
            cursor.skip_to(self.offset, |bytes| checksum.update(bytes)).await?;
            if checksum.finalize() != trail.checksum.clone().finalize() {
                return Err(Failure::Changed);
            }
        }
        if !is_partial && object.is_resumable() {
            // Each further range would cost this origin the whole body up to it again.
            (self.seekable, self.until) = (false, object.length.unwrap_or(END));
        }
        Ok(cursor)
    }
}
