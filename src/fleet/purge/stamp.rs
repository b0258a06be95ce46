//! What a stored copy remembers of the purges that came before it.

/// The moment at which a fill or a revalidation began, as the edge's follower saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// A random number for one start of the edge.
    pub(super) run: u64,
    /// The count of the edge's log.
    pub(super) count: u64,
    /// Milliseconds into the run, above one bit that says whether the origin itself was asked.
    taken: u64,
}

/// What purges leave of a stored copy, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The caching rules alone decide.
    Intact,
    /// Stale, whatever its age.
    Soft,
    /// A purge may have been missed: not to be served, even stale, until the origin confirms it.
    Doubted,
    /// Gone, with its validators.
    Purged,
}

impl Stamp {
    pub(super) fn new(run: u64, count: u64, millis: u64, from_origin: bool) -> Stamp {
        Stamp { run, count, taken: millis << 1 | u64::from(from_origin) }
    }

    pub(super) fn millis(self) -> u64 {
        self.taken >> 1
    }

    pub(super) fn is_from_origin(self) -> bool {
        self.taken & 1 == 1
    }

    /// Part of the stored object's format, whose version covers it.
    pub fn to_bytes(self) -> [u8; 24] {
        let words = [self.run, self.count, self.taken].map(u64::to_le_bytes);
        std::array::from_fn(|i| words[i / 8][i % 8])
    }

    pub fn from_bytes(bytes: [u8; 24]) -> Stamp {
        let [run, count, taken] = [0, 1, 2].map(|i| u64::from_le_bytes(bytes.as_chunks().0[i]));
        Stamp { run, count, taken }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_survives_the_disk() {
        let stamp = Stamp::from_bytes(Stamp::new(u64::MAX - 1, 2, 3, true).to_bytes());
        assert_eq!((stamp.run, stamp.count, stamp.millis()), (u64::MAX - 1, 2, 3));
        assert!(stamp.is_from_origin());
    }
}
