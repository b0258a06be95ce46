//! What the disk tier does at start-up.

use std::io;
use std::path::Path;
use std::time::Instant;

use tracing::{info, warn};

use super::Sizes;
use super::folder::Folder;
use super::health::Health;
use super::index::Index;
use crate::edge::store::{Key, SLICE_BYTES};
use crate::sys;

/// Fills `index` from the index files alone, and returns the number for the next segment.
/// Entries that are not `is_ours` are dropped: they would miss their removals.
pub fn load(
    folder: &Folder,
    index: &mut Index,
    health: &Health,
    is_ours: impl Fn(&Key) -> bool,
) -> io::Result<u32> {
    let started = Instant::now();
    let segments = folder.segments()?;
    // Oldest first, so that of two rows for one key, which a crash can leave, the later wins.
    for &segment in &segments {
        // A segment that is given no entries is deleted by the writer.
        index.measure(segment, folder.size(segment));
        match folder.load(segment) {
            Ok(loaded) => {
                let damaged = loaded.damaged + loaded.torn.len() as u64;
                if damaged > 0 {
                    health.damaged(damaged);
                }
                index.disown(loaded.torn);
                for entry in loaded.entries {
                    if is_ours(&entry.key) {
                        index.insert(entry, Default::default())
                    } else {
                        index.disown([entry.slot])
                    }
                }
            }
            Err(error) => health.unreadable(format_args!("segment {segment:08x}: {error}")),
        }
    }
    if !segments.is_empty() {
        sys::release_free_memory();
        info!("found {} entries on disk in {:.1?}", index.entries(), started.elapsed());
    }
    Ok(segments.last().map_or(0, |last| last.wrapping_add(1)))
}

/// Says so if the tier can never grow to the size that was asked for.
pub fn warn_of_shortfalls(folder: &Folder, index: &Index, size: u64, sizes: &Sizes) {
    let mib = |bytes: u64| bytes >> 20;
    let space = folder.free_bytes().map(|free| free.saturating_add(index.file_bytes()));
    if let Some(space) = space.ok().filter(|&space| space < size) {
        warn!(
            "the cache is to take {} MiB, but {} has room for {} MiB; lower `cache.disk` or its `size`, or free some space",
            mib(size),
            folder.path().display(),
            mib(space)
        );
    }
    let reach = sizes.entries * SLICE_BYTES as u64;
    if reach < sizes.live {
        warn!("`cache.memory` can index only {} MiB of `cache.disk`; raise it", mib(reach));
    }
}

/// Deletes what an earlier run stored: it would miss this run's removals, and come back stale.
pub fn discard(path: &Path) -> anyhow::Result<()> {
    if path.exists() {
        let folder = Folder::lock(path)?;
        folder.segments()?.into_iter().try_for_each(|segment| folder.delete(segment))?;
    }
    Ok(())
}
