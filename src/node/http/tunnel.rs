//! Carries bytes both ways, after a 101 or a CONNECT.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};

use super::body::Tunnel;
use super::watchdog::Marks;

/// For each direction. It grows while a download keeps it full.
const BUFFER_BYTES: usize = 8 << 10;
const MAX_BUFFER_BYTES: usize = 128 << 10;

/// `early` is what the client has sent already. The watchdog ends a tunnel that is idle.
pub async fn carry(
    client: impl AsyncRead + AsyncWrite,
    early: Vec<u8>,
    Tunnel { far_end, on_sent }: Tunnel,
    marks: &Marks,
) -> io::Result<()> {
    marks.head_begun.store(false, Relaxed);
    let ((from_client, to_client), (from_far, to_far)) = (split(client), split(far_end));
    let up = copy(io::Cursor::new(early).chain(from_client), to_far, marks, |_| {});
    tokio::try_join!(up, copy(from_far, to_client, marks, on_sent)).map(drop)
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    marks: &Marks,
    mut on_sent: impl FnMut(usize),
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER_BYTES);
    while from.read_buf(&mut buffer).await? > 0 {
        to.write_all(&buffer).await?;
        to.flush().await?;
        marks.progressed.store(true, Relaxed);
        on_sent(buffer.len());
        let wanted = (2 * buffer.len()).clamp(BUFFER_BYTES, MAX_BUFFER_BYTES);
        buffer.clear();
        buffer.shrink_to(4 * wanted);
        buffer.reserve_exact(wanted);
    }
    to.shutdown().await
}
