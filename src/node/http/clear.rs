//! A TCP stream without TLS, which hands the kernel a body's own pages where it can.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::sys::locate_pages;

/// Less is cheaper to copy than to send by a call of its own.
const MIN_PAGED_BYTES: usize = 16 << 10;

pub struct Clear(pub TcpStream);

impl Clear {
    fn when_writable(
        &self,
        cx: &mut Context,
        mut send: impl FnMut() -> rustix::io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.0.poll_write_ready(cx))?;
            match self.0.try_io(Interest::WRITABLE, || Ok(send()?)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent),
            }
        }
    }
}

impl AsyncRead for Clear {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl AsyncWrite for Clear {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        match locate_pages(buf).filter(|_| buf.len() >= MIN_PAGED_BYTES) {
            Some((file, offset)) => self.when_writable(cx, || {
                rustix::fs::sendfile(&self.0, file, Some(&mut { offset }), buf.len())
            }),
            None => Pin::new(&mut self.0).poll_write(cx, buf),
        }
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        match bufs
            .iter()
            .position(|buf| buf.len() >= MIN_PAGED_BYTES && locate_pages(buf).is_some())
        {
            None => Pin::new(&mut self.0).poll_write_vectored(cx, bufs),
            Some(at) if bufs[..at].iter().all(|buf| buf.is_empty()) => {
                self.poll_write(cx, &bufs[at])
            }
            // The head waits to share a packet with the body.
            Some(at) => {
                let flags = SendFlags::MORE | SendFlags::NOSIGNAL;
                self.when_writable(cx, || {
                    sendmsg(&self.0, &bufs[..at], &mut SendAncillaryBuffer::default(), flags)
                })
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
