//! Sockets that were open before this program began.

use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

/// Takes those of `numbers` that are open. It must be called before the process opens anything, and only
/// its first call takes any.
pub fn inherit(mut numbers: Vec<RawFd>) -> Vec<OwnedFd> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    numbers.sort_unstable();
    numbers.dedup();
    let is_first = !TAKEN.swap(true, Ordering::SeqCst);
    let take = |number| {
        // SAFETY: `fcntl` touches no memory, and fails on a number that is not open. One that is open came from the
        // parent, since nothing here has opened any, and so has no other owner.
        unsafe {
            (libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) == 0)
                .then(|| OwnedFd::from_raw_fd(number))
        }
    };
    numbers.into_iter().filter(|&number| is_first && number > 2).filter_map(take).collect()
}
