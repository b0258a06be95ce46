//! Reading a file into memory that has not been zeroed first.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;

/// What to do about bytes that the kernel does not have in memory.
#[derive(Clone, Copy)]
pub enum Uncached {
    Wait,
    Fail,
}

/// Makes `buffer` the `length` bytes from `offset` on. What it holds must be the start of those.
pub fn read_rest(
    file: &File,
    offset: u32,
    length: usize,
    buffer: &mut Vec<u8>,
    uncached: Uncached,
) -> io::Result<()> {
    let flags = match uncached {
        Uncached::Wait => 0,
        Uncached::Fail => libc::RWF_NOWAIT,
    };
    buffer.reserve_exact(length.saturating_sub(buffer.len()));
    while buffer.len() < length {
        let done = buffer.len();
        let room = &mut buffer.spare_capacity_mut()[..length - done];
        let room = libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
        let offset = libc::off_t::from(offset) + done as libc::off_t;
        // SAFETY: the one `iovec` is spare capacity of `buffer`, which outlives the call.
        let read = unsafe { libc::preadv2(file.as_raw_fd(), &room, 1, offset, flags) };
        match usize::try_from(read).map_err(|_| io::Error::last_os_error()) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            // SAFETY: the kernel has written that many bytes there.
            Ok(read) => unsafe { buffer.set_len(done + read) },
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn it_goes_on_where_the_buffer_ends_and_fails_where_the_file_does() {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"0123456789").unwrap();
        let mut buffer = Vec::with_capacity(100);
        buffer.extend(b"ab");
        read_rest(&file, 2, 5, &mut buffer, Uncached::Wait).unwrap();
        assert_eq!(buffer, b"ab456");
        let error = read_rest(&file, 2, 9, &mut buffer, Uncached::Wait).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::UnexpectedEof);
    }
}
