//! Idle HTTP/1 connections to one server.
//!
//! hyper-util's pool races a new connection against those in use, and keeps the loser although it has
//! never carried a request. gunicorn and its kind give each of those a worker, until none is left.

use std::collections::VecDeque;
use std::error::Error;
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper::rt::{Read, Write};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Shorter than most servers' own timeouts, so that this side is the one to close.
const IDLE_FOR: Duration = Duration::from_secs(50);

pub struct Connections<B> {
    settings: Builder,
    idle: Arc<Mutex<Idle<B>>>,
}

struct Idle<B> {
    /// Each with the time at which it is closed, the soonest first.
    senders: VecDeque<(SendRequest<B>, Instant)>,
    most: usize,
    has_sweeper: bool,
}

pub enum Reuse<B> {
    Sent(hyper::Result<Response<Incoming>>),
    /// No connection was idle, and nothing of the request has been sent.
    Unsent(Request<B>),
}

impl<B> Connections<B>
where
    B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
{
    pub fn new(settings: Builder, most_idle: usize) -> Self {
        let idle = Idle { senders: VecDeque::new(), most: most_idle, has_sweeper: false };
        Self { settings, idle: Arc::new(idle.into()) }
    }

    /// Sends a request on the connection that was used last. Returns once the head is in.
    pub async fn reuse(&self, mut request: Request<B>) -> Reuse<B> {
        loop {
            let last = self.idle.lock().senders.pop_back();
            let Some((mut sender, _)) = last else { return Reuse::Unsent(request) };
            request = match sender.try_send_request(request).await {
                Ok(response) => {
                    self.keep(sender);
                    return Reuse::Sent(Ok(response));
                }
                Err(mut failed) => match failed.take_message() {
                    Some(request) => request,
                    None => return Reuse::Sent(Err(failed.into_error())),
                },
            };
        }
    }

    /// Sends a request on a new connection, which is then kept like the others.
    pub async fn begin(
        &self,
        stream: impl Read + Write + Send + Unpin + 'static,
        request: Request<B>,
    ) -> hyper::Result<Response<Incoming>> {
        let (mut sender, connection) = self.settings.handshake(stream).await?;
        tokio::spawn(connection.with_upgrades());
        sender.send_request(request).await.inspect(|_| self.keep(sender))
    }

    /// Once its exchange is over.
    fn keep(&self, mut sender: SendRequest<B>) {
        if sender.is_ready() {
            return Idle::add(&self.idle, sender);
        }
        let idle = Arc::downgrade(&self.idle);
        tokio::spawn(async move {
            if let (Ok(()), Some(idle)) = (sender.ready().await, idle.upgrade()) {
                Idle::add(&idle, sender);
            }
        });
    }
}

impl<B: Send + 'static> Idle<B> {
    fn add(this: &Arc<Mutex<Self>>, sender: SendRequest<B>) {
        let mut idle = this.lock();
        idle.senders.push_back((sender, Instant::now() + IDLE_FOR));
        if idle.senders.len() > idle.most {
            idle.senders.pop_front();
        }
        if !std::mem::replace(&mut idle.has_sweeper, true) {
            tokio::spawn(Self::sweep(Arc::downgrade(this)));
        }
    }

    async fn sweep(this: Weak<Mutex<Self>>) {
        while let Some(next) = this.upgrade().and_then(|idle| idle.lock().close_due()) {
            sleep_until(next).await;
        }
    }

    /// Returns when the next is due.
    fn close_due(&mut self) -> Option<Instant> {
        let now = Instant::now();
        while self.senders.pop_front_if(|(_, due)| *due <= now).is_some() {}
        self.has_sweeper = !self.senders.is_empty();
        self.senders.front().map(|(_, due)| *due)
    }
}
