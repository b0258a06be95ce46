//! What a listener hands its requests to.

use std::net::IpAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use http::{Request, Response};
use tokio::sync::mpsc;
use tower_service::Service;

use super::body::{RequestBody, ResponseBody};

/// A longer request head gets 431.
pub const MAX_HEAD_BYTES: usize = 64 << 10;
/// Of one HTTP/2 or HTTP/3 connection.
pub const MAX_STREAMS: u32 = 200;
/// What such a client may upload ahead of the origin, on one stream and on all together.
pub const UPLOAD_WINDOW: u32 = 1 << 20;
/// More than this many that the client has yet to take are dropped. They are only advice.
const MAX_INTERIMS: usize = 16;

/// The other end of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    /// IPv4 is given as such, even on a `::` listener.
    pub address: IpAddr,
    pub tls: bool,
}

/// Answers requests. It is cloned once per connection.
pub trait Handler: Clone + Send + Sync + 'static {
    type Body: ResponseBody;
    /// Whether most of its responses are ready and [whole](ResponseBody::is_whole) at once.
    const ANSWERS_AT_ONCE: bool = false;

    /// Hears of each new connection. Asking for its round trip costs a system call.
    fn connected(&self, _peer: Peer, _round_trip: impl FnOnce() -> Option<Duration>) {}

    fn handle(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<Self::Body>> + Send + Unpin + 'static + use<Self>;
}

/// A 1xx response.
pub type Interim = Response<()>;

/// The way to send 1xx responses before the final one. It costs nothing until it is opened.
#[derive(Default)]
pub struct Interims(Option<(mpsc::Sender<Interim>, mpsc::Receiver<Interim>)>);

impl Interims {
    pub fn open(&mut self) -> mpsc::Sender<Interim> {
        self.0.get_or_insert_with(|| mpsc::channel(MAX_INTERIMS)).0.clone()
    }

    pub(super) fn is_open(&self) -> bool {
        self.0.is_some()
    }

    /// The next one that is waiting. If there is none, the task is woken when there is.
    pub(super) fn next(&mut self, cx: &mut Context) -> Option<Interim> {
        let (_, receiver) = self.0.as_mut()?;
        match receiver.poll_recv(cx) {
            Poll::Ready(interim) => interim,
            // Pending may mean only that the task has had its turn.
            Poll::Pending => receiver.try_recv().ok(),
        }
    }
}

/// Makes a handler of axum's routes.
pub fn routes(router: axum::Router) -> impl Handler<Body = axum::body::Body> {
    Routes(router.with_state(()))
}

#[derive(Clone)]
struct Routes(axum::Router);

impl Handler for Routes {
    type Body = axum::body::Body;

    fn handle(
        &self,
        request: Request<RequestBody>,
        _: Peer,
        _: &mut Interims,
    ) -> impl Future<Output = Response<Self::Body>> + Unpin + use<> {
        self.0.clone().call(request).map(|Ok(response)| response).boxed()
    }
}
