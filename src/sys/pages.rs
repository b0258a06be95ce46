//! Bodies in a file that lives in memory, so that a socket can take their pages without a copy.
//!
//! A socket goes on holding those pages after `sendfile` has returned. So a slot is never written over:
//! its pages are cut out of the file first, and the socket keeps the old ones.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;

use bytes::Bytes;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};

/// The size of a slot, and of a huge page. Cutting out part of one would zero it in place. What a body
/// leaves of its slot takes no memory.
const MAX_PAGED_BYTES: usize = 2 << 20;

static ARENA: OnceLock<Arena> = OnceLock::new();

struct Arena {
    file: File,
    /// The address at which all of it is mapped, for as long as the process lives.
    start: usize,
    slots: usize,
    free: Mutex<Free>,
}

#[derive(Default)]
struct Free {
    returned: Vec<usize>,
    /// This slot and all after it have never been used.
    fresh: usize,
}

struct Slot {
    arena: &'static Arena,
    index: usize,
    length: usize,
}

/// Makes room for `slots` bodies, unless that has been done.
pub fn map_pages(slots: usize) -> io::Result<()> {
    if ARENA.get().is_some() {
        return Ok(());
    }
    // Growing a file past this limit is answered with a signal.
    if getrlimit(Resource::RLIMIT_FSIZE)?.0 != RLIM_INFINITY {
        return Err(io::Error::other("the size of files is limited"));
    }
    let size = slots.checked_mul(MAX_PAGED_BYTES).ok_or(io::ErrorKind::OutOfMemory)?;
    let file = File::from(memfd_create("waypost-bodies", MemfdFlags::CLOEXEC)?);
    file.set_len(size as u64)?;
    let flags = libc::MAP_SHARED | libc::MAP_NORESERVE;
    // SAFETY: the kernel chooses the address, so no other mapping is touched.
    let start = unsafe {
        libc::mmap(std::ptr::null_mut(), size, libc::PROT_READ, flags, file.as_raw_fd(), 0)
    };
    if start == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the range is the mapping above, and the advice changes none of its bytes. A core dump
    // would otherwise fill in every hole.
    unsafe { libc::madvise(start, size, libc::MADV_DONTDUMP) };
    let _ =
        ARENA.set(Arena { file, start: start.expose_provenance(), slots, free: Mutex::default() });
    Ok(())
}

/// A copy of `body` that [`locate_pages`] finds. `None` if there is no room.
pub fn to_pages(body: &[u8]) -> Option<Bytes> {
    let arena = ARENA.get().filter(|_| body.len() <= MAX_PAGED_BYTES)?;
    let index = {
        let free = &mut *arena.free.lock();
        free.returned
            .pop()
            .or_else(|| (free.fresh < arena.slots).then(|| (free.fresh, free.fresh += 1).0))?
    };
    let slot = Slot { arena, index, length: body.len() };
    arena.file.write_all_at(body, slot.offset() as u64).ok()?;
    Some(Bytes::from_owner(slot))
}

/// The file and the offset that hold these very bytes, if they come from [`to_pages`].
#[inline]
pub fn locate_pages(bytes: &[u8]) -> Option<(BorrowedFd<'static>, u64)> {
    let arena = ARENA.get()?;
    let offset = bytes.as_ptr().addr().checked_sub(arena.start)?;
    (offset / MAX_PAGED_BYTES < arena.slots).then(|| (arena.file.as_fd(), offset as u64))
}

impl Slot {
    fn offset(&self) -> usize {
        self.index * MAX_PAGED_BYTES
    }
}

impl AsRef<[u8]> for Slot {
    fn as_ref(&self) -> &[u8] {
        let start = std::ptr::with_exposed_provenance(self.arena.start + self.offset());
        // SAFETY: the slot lies in a mapping that is never undone, of a file that never shrinks. Nothing
        // writes to it or cuts it out between `to_pages` and its drop.
        unsafe { std::slice::from_raw_parts(start, self.length) }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        // One that cannot be cut out is never used again.
        if fallocate(&self.arena.file, mode, self.offset() as u64, MAX_PAGED_BYTES as u64).is_ok() {
            self.arena.free.lock().returned.push(self.index);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_socket_keeps_the_old_bytes_when_their_slot_is_used_again() {
        map_pages(4096).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (sender, (mut receiver, _)) = (
            TcpStream::connect(listener.local_addr().unwrap()).unwrap(),
            listener.accept().unwrap(),
        );
        for byte in 0..8 {
            let body = to_pages(&[byte; 5000]).unwrap();
            let (file, mut offset) = locate_pages(&body[1000..]).unwrap();
            assert_eq!(rustix::fs::sendfile(&sender, file, Some(&mut offset), 4000), Ok(4000));
        }
        let mut received = [0; 8 * 4000];
        receiver.read_exact(&mut received).unwrap();
        assert!(received.chunks(4000).zip(0..).all(|(body, byte)| body == [byte; 4000]));
        assert!(locate_pages(&received).is_none());
    }
}
