//! Chord's procedures that take several messages, over any way to carry them.

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::id::Id;
use super::message::{Request, Response, Stage};
use super::node::{Node, SUCCESSORS};

/// Far more than a lookup takes, even among many dead nodes.
const MAX_MESSAGES: usize = 128;
pub const RECORDS_PER_MESSAGE: usize = 4096;

pub trait Transport {
    /// `None` if `to` does not answer in time.
    fn call(&self, to: Id, request: Request) -> impl Future<Output = Option<Response>> + Send;
}

pub struct Member<'a, T> {
    pub node: &'a Mutex<Node>,
    pub transport: &'a T,
}

/// What came of a lookup.
pub struct Found {
    pub owner: Id,
    pub response: Response,
}

impl<T: Transport> Member<'_, T> {
    /// Finds the live successor of `key`, starting at the node `first`, and puts `request` to it.
    pub async fn ask_owner(&self, first: Id, key: Id, request: Request) -> Option<Found> {
        let (mut path, mut dead) = (vec![first], Vec::new());
        for _ in 0..MAX_MESSAGES {
            let at = *path.last()?;
            match self.call(at, Request::Step { key, dead: dead.clone() }).await {
                Some(Response::Closer(next)) => path.push(next),
                Some(Response::Owner(owner)) => match self.call(owner, request.clone()).await {
                    Some(response) => return Some(Found { owner, response }),
                    None => dead.push(owner),
                },
                _ => dead.extend(path.pop()),
            }
        }
        None
    }

    /// Finds its place in the ring of `seed`. False if that does not answer.
    pub async fn join(&self, seed: Id) -> bool {
        let next = self.node.lock().id.plus_two_to(0);
        let Some(found) = self.ask_owner(seed, next, Request::Ping).await else { return false };
        let mut node = self.node.lock();
        node.consider(seed);
        node.consider(found.owner);
        true
    }

    /// Checks both neighbours, and learns of any node that has come between.
    pub async fn stabilise(&self) {
        let predecessor = self.node.lock().predecessor;
        if let Some(predecessor) = predecessor {
            self.call(predecessor, Request::Ping).await;
        }
        for _ in 0..2 * SUCCESSORS {
            let (from, is_new, successor) = {
                let node = self.node.lock();
                (node.id, node.is_new, node.successor())
            };
            if successor == from {
                break;
            }
            let answer = self.call(successor, Request::Stabilise { from, is_new }).await;
            let Some(Response::Neighbours { predecessor, successors }) = answer else { continue };
            self.node.lock().follow(successor, successors);
            match predecessor {
                Some(nearer)
                    if nearer.is_between(from, successor)
                        && self.call(nearer, Request::Ping).await.is_some() =>
                {
                    self.node.lock().consider(nearer);
                }
                _ => {
                    self.node.lock().is_new &= predecessor != Some(from);
                    break;
                }
            }
        }
        self.node.lock().renew_copies();
    }

    pub async fn fix_finger(&self) {
        let (own, start) = {
            let node = self.node.lock();
            (node.id, node.finger_due())
        };
        if let Some(found) = self.ask_owner(own, start, Request::Ping).await {
            self.node.lock().set_finger(found.owner);
        }
    }

    /// Sends the records that wait. Returns how many each message delivered.
    pub async fn flush(&self) -> Vec<usize> {
        let outbox = self.node.lock().take_outbox();
        let deliveries = outbox.into_iter().map(|((to, stage), records)| async move {
            let mut sent = Vec::new();
            for batch in records.chunks(RECORDS_PER_MESSAGE) {
                if self.call(to, Request::Store(stage, batch.into())).await.is_none() {
                    break;
                }
                sent.push(batch.len());
            }
            // Copies are made anew when the neighbours change. The rest go round the dead node.
            let again = match stage {
                Stage::Copy => return sent,
                Stage::Own => Stage::Route(0),
                route => route,
            };
            let mut node = self.node.lock();
            records[sent.iter().sum()..].iter().for_each(|&record| node.store(again, record));
            sent
        });
        join_all(deliveries).await.concat()
    }

    async fn call(&self, to: Id, request: Request) -> Option<Response> {
        if to == self.node.lock().id {
            return Some(self.node.lock().answer(request));
        }
        let response = self.transport.call(to, request).await;
        if response.is_none() {
            self.node.lock().forget(to);
        }
        response
    }
}
