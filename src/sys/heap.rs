//! The allocator.

use mimalloc as _;

unsafe extern "C" {
    // SAFETY: this is its signature in mimalloc, which the import above links. It takes no pointer.
    safe fn mi_collect(force: bool);
}

/// Gives the kernel what this thread has freed. The allocator would wait until it is busy again.
pub fn release_free_memory() {
    mi_collect(true);
}
