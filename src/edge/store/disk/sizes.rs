//! The disk tier's bounds, worked out from the two sizes that the operator gives.

use crate::config::cache::Cache;
use crate::edge::store::SLICE_BYTES;

/// The memory that one entry takes in the index, with the policy's record and history.
pub const ENTRY_BYTES: usize = 224;
const MIB: u64 = 1 << 20;

/// All in bytes, but for `entries`.
#[derive(Clone, Copy)]
pub struct Sizes {
    /// What live entries may take. The rest is slack that keeps compaction cheap.
    pub live: u64,
    /// Compaction starts when the files pass this, early enough to leave it room to work.
    pub files: u64,
    /// A segment is closed once it reaches this.
    pub segment: u64,
    /// How much is written at a time.
    pub batch: usize,
    /// How much may wait to be written.
    pub queue: usize,
    /// How many entries the index may hold.
    pub entries: u64,
}

impl Sizes {
    pub fn new(config: &Cache) -> Self {
        let segment = (config.disk / 64).min(64 * MIB);
        let batch = segment.min(2 * MIB);
        let largest_segment = segment + batch + SLICE_BYTES as u64;
        Self {
            live: config.disk / 5 * 4,
            files: config.disk - (2 * largest_segment).min(config.disk / 8),
            segment,
            batch: batch as usize,
            queue: (config.memory / 8).clamp(4 * MIB, 32 * MIB) as usize,
            entries: ((config.memory / 2).max(16 * MIB) / ENTRY_BYTES as u64).min(1 << 31),
        }
    }
}
