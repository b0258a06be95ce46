//! The disk tier's bounds, worked out from the two sizes that the operator gives.

use crate::config::cache::Cache;
use crate::edge::store::SLICE_BYTES;

/// The memory that one entry takes in the index, when its hash table is at its emptiest.
pub const ENTRY_BYTES: usize = 46;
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
    /// For one of the cache's disks, which gets its share of the memory.
    pub fn new(config: &Cache, size: u64) -> Self {
        let share =
            |bytes: u64| (u128::from(bytes) * u128::from(size) / u128::from(config.disk)) as u64;
        let segment = (size / 64).min(64 * MIB);
        let batch = segment.min(2 * MIB);
        let largest_segment = segment + batch + SLICE_BYTES as u64;
        Self {
            live: size / 5 * 4,
            files: size - (2 * largest_segment).min(size / 8),
            segment,
            batch: batch as usize,
            queue: share(config.memory / 8).clamp(4 * MIB, 32 * MIB) as usize,
            entries: (share((config.memory / 2).max(16 * MIB)) / ENTRY_BYTES as u64)
                .clamp(1, 1 << 31),
        }
    }
}
