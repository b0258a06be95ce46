//! A feed, and its place in the whole body.

use std::ops::Range;

use bytes::Bytes;

use crate::edge::upstream::{Failure, Feed};

pub struct Cursor {
    pub feed: Feed,
    /// What the feed claims to hold, and has not yet given.
    left: Range<u64>,
    /// Received, and not yet given.
    rest: Bytes,
}

impl Cursor {
    pub fn new(feed: Feed, span: Range<u64>) -> Self {
        Self { feed, left: span, rest: Bytes::new() }
    }

    /// Whether it has given all that it claimed to hold.
    pub fn is_spent(&self) -> bool {
        self.left.is_empty()
    }

    /// The next bytes before the offset `limit`. `None` there, or if the feed has no more.
    pub async fn take(&mut self, limit: u64) -> Result<Option<Bytes>, Failure> {
        let most = limit.min(self.left.end).saturating_sub(self.left.start);
        if most == 0 {
            return Ok(None);
        }
        if self.rest.is_empty() {
            let Some(chunk) = self.feed.next().await? else { return Ok(None) };
            self.rest = chunk;
        }
        let size = most.min(self.rest.len() as u64);
        self.left.start += size;
        Ok(Some(self.rest.split_to(size as usize)))
    }

    /// Reads on to `offset`, showing the bytes to `visit`.
    pub async fn skip_to(
        &mut self,
        offset: u64,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<(), Failure> {
        while self.left.start < offset {
            visit(&self.take(offset).await?.ok_or(Failure::Changed)?);
        }
        Ok(())
    }
}

/// The part of a feed that lies in `span`.
pub struct Excerpt {
    cursor: Cursor,
    span: Range<u64>,
}

impl Excerpt {
    /// `held` is what the feed holds of the whole body.
    pub fn new(feed: Feed, held: Range<u64>, span: Range<u64>) -> Self {
        Self { cursor: Cursor::new(feed, held), span }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        self.cursor.skip_to(self.span.start, |_| {}).await?;
        match self.cursor.take(self.span.end).await? {
            None if self.cursor.left.start < self.span.end => Err(Failure::Gap),
            chunk => Ok(chunk),
        }
    }
}
