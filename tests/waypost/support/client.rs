//! An HTTP/1.1 client with one connection per request, which follows nothing by itself.

use std::net::SocketAddr;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, HeaderName, Request, Response, Uri};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::PATIENCE;

/// A request for an http URL whose host is an address.
pub fn get(url: &str) -> Fetch {
    let uri: Uri = url.parse().unwrap();
    let address = uri.authority().unwrap().as_str().parse().unwrap();
    Fetch::new(address, uri.path_and_query().unwrap().as_str())
}

/// A full server answers before it is asked, which hyper would now and then take for a fault.
pub async fn assert_full(server: SocketAddr) {
    let (mut stream, mut said) = (TcpStream::connect(server).await.unwrap(), String::new());
    timeout(PATIENCE, stream.read_to_string(&mut said)).await.unwrap().unwrap();
    assert!(said.starts_with("HTTP/1.1 503"), "{said}");
}

#[derive(Clone)]
pub struct Fetch {
    to: SocketAddr,
    request: Request<Bytes>,
}

impl Fetch {
    pub fn new(to: SocketAddr, path: &str) -> Self {
        Self { to, request: Request::get(path).body(Bytes::new()).unwrap() }
    }

    pub fn method(mut self, method: &str) -> Self {
        *self.request.method_mut() = method.parse().unwrap();
        self
    }

    /// Adds a line, except that `Host` is replaced.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        let name: HeaderName = name.parse().unwrap();
        if name == HOST {
            self.request.headers_mut().remove(HOST);
        }
        self.request.headers_mut().append(name, value.parse().unwrap());
        self
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        *self.request.body_mut() = body.into();
        self
    }

    /// Returns when the head has arrived.
    pub async fn open(mut self) -> anyhow::Result<Response<Incoming>> {
        self.request.headers_mut().entry(HOST).or_insert(self.to.to_string().parse()?);
        let stream = TokioIo::new(TcpStream::connect(self.to).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        Ok(timeout(PATIENCE, sender.send_request(self.request.map(Full::new))).await??)
    }

    /// Fails on a refused connection or a broken transfer, but not on any status.
    pub async fn try_send(self) -> anyhow::Result<Reply> {
        let (head, body) = self.open().await?.into_parts();
        let body = timeout(PATIENCE, body.collect()).await??.to_bytes();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, body })
    }

    pub async fn send(self) -> Reply {
        let what = format!("{}{}", self.to, self.request.uri());
        self.try_send().await.unwrap_or_else(|error| panic!("{what}: {error:#}"))
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    /// All its lines, joined by commas. Empty if there is none.
    pub fn header(&self, name: &str) -> String {
        let lines = self.headers.get_all(name).iter().map(|line| line.to_str().unwrap());
        lines.collect::<Vec<_>>().join(", ")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}
