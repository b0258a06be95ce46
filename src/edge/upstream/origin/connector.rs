//! Opens connections to one origin.

use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http::Uri;
use http::uri::Authority;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tower_service::Service;

use crate::config::Destinations;
use crate::edge::upstream::failure::Failure;
use crate::node::http::BoxError;

/// For this long, new connections use the addresses that were last found.
const ADDRESSES_FOR: Duration = Duration::from_secs(1);

/// With one, only the addresses that it allows are dialled.
type Guard = Option<Arc<Destinations>>;

pub type Connector = HttpsConnector<Tcp>;

/// `name` is the one that TLS asks for and checks, in place of the URL's.
pub fn connector(
    tls: ClientConfig,
    name: Option<ServerName<'static>>,
    within: Duration,
    guard: Guard,
) -> Connector {
    let mut builder = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    if let Some(name) = name {
        builder = builder.with_server_name_resolver(FixedServerNameResolver::new(name));
    }
    builder.enable_http1().wrap_connector(Tcp::new(within, guard))
}

pub async fn dial(to: &Authority, within: Duration, guard: Guard) -> Result<TcpStream, Failure> {
    let uri = Uri::try_from(format!("http://{to}")).map_err(|error| Failure::connection(&error))?;
    let stream =
        Tcp::new(within, guard).call(uri).await.map_err(|error| Failure::unconnected(&*error))?;
    Ok(stream.0.into_inner())
}

#[derive(Clone)]
pub struct Tcp(HttpConnector<Resolver>, Guard);

impl Tcp {
    fn new(within: Duration, guard: Guard) -> Self {
        let mut tcp = HttpConnector::new_with_resolver(Resolver(Arc::default(), guard.clone()));
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(within));
        Self(tcp, guard)
    }
}

impl Service<Uri> for Tcp {
    type Response = Stream;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Stream, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        // An address does not pass through the resolver.
        if let (Some(guard), Ok(address)) =
            (&self.1, uri.host().unwrap_or_default().trim_matches(['[', ']']).parse())
            && !guard.allow(address)
        {
            return Box::pin(async { Err(Failure::Private.into()) });
        }
        self.0.call(uri).map(|stream| Ok(Stream(stream?))).boxed()
    }
}

/// A connection that takes what is written even after the origin has hung up. An origin that refuses
/// an upload answers and hangs up, and hyper would report the failed write without reading that.
pub struct Stream(TokioIo<TcpStream>);

impl Connection for Stream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

impl Read for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: ReadBufCursor,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl Write for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(match ready!(Pin::new(&mut self.0).poll_write_vectored(cx, bufs)) {
            Err(error)
                if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) =>
            {
                Ok(bufs.iter().map(|buf| buf.len()).sum())
            }
            result => result,
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx).map(|_| Ok(()))
    }
}

type Addresses = Result<Vec<SocketAddr>, String>;
type Lookup = Shared<BoxFuture<'static, (Instant, Addresses)>>;

/// Looks up the origin's name, once at a time. Each lookup takes a thread that disk reads need too, so
/// a silent name server must not be able to take them all.
#[derive(Clone)]
struct Resolver(Arc<Mutex<Option<Lookup>>>, Guard);

impl Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        /// `getaddrinfo` has timeouts of its own, which are longer.
        const WITHIN: Duration = Duration::from_secs(10);
        let mut last = self.0.lock();
        last.take_if(|it| it.peek().is_some_and(|(ended, _)| ended.elapsed() > ADDRESSES_FOR));
        let guard = self.1.clone();
        let is_strangers = guard.is_some();
        let look_up = async move {
            /// Clients of the forward proxy can name any number of hosts.
            static FOR_STRANGERS: Semaphore = Semaphore::const_new(128);
            let turn = timeout(WITHIN, async {
                if is_strangers { FOR_STRANGERS.acquire().await.ok() } else { None }
            });
            let Ok(_turn) = turn.await else {
                return (Instant::now(), Err("too many names are being looked up".into()));
            };
            let found = tokio::net::lookup_host((name.as_str(), 0)).await;
            (Instant::now(), found.map(Iterator::collect).map_err(|error| error.to_string()))
        };
        // A task, so that a lookup that nobody waits for any more still gives up its turn.
        let start = || {
            tokio::spawn(look_up)
                .map(|ended| ended.unwrap_or_else(|error| (Instant::now(), Err(error.to_string()))))
        };
        let lookup = last.get_or_insert_with(|| start().boxed().shared()).clone();
        Box::pin(async move {
            let (_, found) = timeout(WITHIN, lookup).await.map_err(|_| "no name server answers")?;
            let mut found = found?;
            found.retain(|address| guard.as_ref().is_none_or(|guard| guard.allow(address.ip())));
            if found.is_empty() { Err(Failure::Private.into()) } else { Ok(found.into_iter()) }
        })
    }
}
