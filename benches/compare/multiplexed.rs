//! A load generator for HTTP/2 and HTTP/3, which wrk does not speak.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::{Buf, Bytes};
use futures_util::future::try_join_all;
use http::Request;
use quinn::crypto::rustls::QuicClientConfig;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::client::{Endpoint, HOST};
use crate::load::Run;
use crate::report::percentile;
use crate::servers::origin::Size;

const CONNECTIONS: usize = 6;
/// Chromium's, for one stream.
const WINDOW: u32 = 6 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Http2,
    Http3,
}

#[derive(Clone)]
enum Client {
    Http2(h2::client::SendRequest<Bytes>),
    Http3(h3::client::SendRequest<h3_quinn::OpenStreams, Bytes>),
}

/// Asks for the objects at random, with as many requests outstanding as wrk has.
pub fn load(
    at: &Endpoint,
    protocol: Protocol,
    size: Size,
    objects: u32,
    seconds: u32,
) -> Result<Run> {
    let streams = if size == Size::Large { 2 } else { 10 };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let clients = try_join_all((0..CONNECTIONS).map(|_| Client::connect(at, protocol))).await?;
        let started = Instant::now();
        let ask = |mut client: Client| async move {
            let mut times = Vec::new();
            while started.elapsed().as_secs() < seconds.into() {
                let asked = Instant::now();
                let length =
                    client.get(&format!("{}{}", size.folder(), fastrand::u32(..objects))).await?;
                ensure!(length == size.body().len(), "a body of {length} bytes");
                times.push(asked.elapsed().as_secs_f64());
            }
            Ok(times)
        };
        let tasks = clients
            .iter()
            .cycle()
            .take(CONNECTIONS * streams)
            .map(|client| tokio::spawn(ask(client.clone())));
        let times = try_join_all(tasks).await?.into_iter().collect::<Result<Vec<_>>>()?.concat();
        let (answered, seconds) = (times.len() as u64, started.elapsed().as_secs_f64());
        Ok(Run {
            answered,
            seconds,
            p99: percentile(times, 99).map(Duration::from_secs_f64),
            ..Run::default()
        })
    })
}

impl Client {
    async fn connect(at: &Endpoint, protocol: Protocol) -> Result<Self> {
        let mut tls = (**at.tls.as_ref().context("both need TLS")?).clone();
        tls.alpn_protocols = vec![if protocol == Protocol::Http2 { "h2" } else { "h3" }.into()];
        if protocol == Protocol::Http2 {
            let tcp = TcpStream::connect(at.address).await?;
            tcp.set_nodelay(true)?;
            let stream = TlsConnector::from(Arc::new(tls)).connect(HOST.try_into()?, tcp).await?;
            let (client, connection) = h2::client::Builder::new()
                .initial_window_size(WINDOW)
                .initial_connection_window_size(WINDOW)
                .handshake(stream)
                .await?;
            tokio::spawn(connection);
            return Ok(Self::Http2(client));
        }
        let socket = std::net::UdpSocket::bind("127.0.0.1:0")?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(WINDOW as usize)?;
        let endpoint =
            quinn::Endpoint::new(Default::default(), None, socket, Arc::new(quinn::TokioRuntime))?;
        let settings = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
        let connection = endpoint.connect_with(settings, at.address, HOST)?.await?;
        let (mut driver, client) = h3::client::new(h3_quinn::Connection::new(connection)).await?;
        tokio::spawn(async move { driver.wait_idle().await });
        Ok(Self::Http3(client))
    }

    /// The length of the body.
    async fn get(&mut self, path: &str) -> Result<usize> {
        let (request, mut length) = (Request::get(format!("https://{HOST}{path}")).body(())?, 0);
        match self {
            Self::Http2(client) => {
                std::future::poll_fn(|cx| client.poll_ready(cx)).await?;
                let mut body = client.send_request(request, true)?.0.await?.into_body();
                while let Some(data) = body.data().await.transpose()? {
                    body.flow_control().release_capacity(data.len())?;
                    length += data.len();
                }
            }
            Self::Http3(client) => {
                let mut stream = client.send_request(request).await?;
                stream.finish().await?;
                stream.recv_response().await?;
                while let Some(data) = stream.recv_data().await? {
                    length += data.remaining();
                }
            }
        }
        Ok(length)
    }
}
