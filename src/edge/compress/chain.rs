//! A job's output, which any number read at their own pace. A chunk is freed when all have passed it.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, SetOnce, watch};

use crate::edge::upstream::Failure;

#[derive(Default)]
struct Link {
    chunk: Bytes,
    /// Counts the chunk against a bound for as long as anyone needs it.
    _room: Option<OwnedSemaphorePermit>,
    next: SetOnce<Next>,
}

#[derive(Clone)]
enum Next {
    More(Arc<Link>),
    End,
    Broken,
}

#[derive(Clone)]
pub struct Output {
    at: Arc<Link>,
    _interest: watch::Receiver<()>,
}

/// Dropping it before the end breaks every reader's transfer.
pub struct Writer {
    last: Arc<Link>,
    interest: watch::Sender<()>,
}

pub fn chain() -> (Writer, Output) {
    let (at, (interest, _interest)) = (Arc::<Link>::default(), watch::channel(()));
    (Writer { last: at.clone(), interest }, Output { at, _interest })
}

impl Output {
    /// `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        match self.at.next.wait().await.clone() {
            Next::More(link) => {
                self.at = link;
                Ok(Some(self.at.chunk.clone()))
            }
            Next::End => Ok(None),
            Next::Broken => Err(Failure::Gap),
        }
    }
}

impl Writer {
    pub fn push(&mut self, chunk: Bytes, room: OwnedSemaphorePermit) {
        let link = Arc::new(Link { chunk, _room: Some(room), next: SetOnce::new() });
        let _ = std::mem::replace(&mut self.last, link.clone()).next.set(Next::More(link));
    }

    pub fn end(&self) {
        let _ = self.last.next.set(Next::End);
    }

    /// Returns when there is no reader left.
    pub fn until_unread(&self) -> impl Future<Output = ()> + use<> {
        let interest = self.interest.clone();
        async move { interest.closed().await }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.last.next.set(Next::Broken);
    }
}

impl Drop for Link {
    /// By a loop, since a long chain would overflow the stack.
    fn drop(&mut self) {
        let mut next = std::mem::take(&mut self.next).into_inner();
        while let Some(Next::More(link)) = next {
            next = Arc::into_inner(link)
                .and_then(|mut link| std::mem::take(&mut link.next).into_inner());
        }
    }
}
