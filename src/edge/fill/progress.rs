//! How far a fill has come, as its readers see it.

use std::ops::Range;
use std::sync::Arc;

use super::window::Window;
use crate::caching::range::SLICE;
use crate::edge::object::{Object, Shelf};
use crate::edge::upstream::{Failure, Kind};

/// A reader this far ahead of a fill waits for it, rather than start another.
const NEAR: u64 = 4 * SLICE;

pub struct Progress {
    pub head: Option<Head>,
    /// Whose slices it brings, once that is known.
    pub shelf: Option<Shelf>,
    pub window: Window,
    /// Where it means to stop.
    pub until: u64,
    /// The upstream answers ranges, so a reader far from the window does better with its own fill.
    pub seekable: bool,
    pub end: Option<End>,
}

/// What the upstream's head turned out to be.
#[derive(Clone)]
pub enum Head {
    Shared {
        object: Arc<Object>,
        from: Kind,
        kept: bool,
    },
    /// It is for the first request alone, which gets an [`Own`].
    Unshared,
    Failed(Failure),
}

#[derive(Clone, Debug, PartialEq)]
pub enum End {
    /// The body ends where the window does.
    Complete,
    /// The body goes on, and this fill does not.
    Stopped,
    Broken(Failure),
}

impl Progress {
    /// Whether the byte at `offset` is in the window, or on its way there.
    pub fn reaches(&self, offset: u64) -> bool {
        let until = if self.end.is_some() { self.window.end() } else { self.until };
        (self.window.start()..until).contains(&offset)
    }

    /// The bytes that readers count on it for. If it breaks within them, so do their transfers.
    pub fn promised(&self) -> Range<u64> {
        let stopped = self.end == Some(End::Stopped);
        self.window.start()..if stopped { self.window.end() } else { self.until }
    }

    /// Whether waiting for `offset` is better than asking for it anew.
    pub fn is_near(&self, offset: u64) -> bool {
        !self.seekable || offset <= self.window.end() + NEAR
    }
}
