//! A keep-alive HTTP client that checks what it is given. It warms caches and audits servers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::process::after;
use crate::servers::origin::Size;

pub const HOST: &str = "static.cdn.test";
pub const REDIRECT_HOST: &str = "go.static.cdn.test";
const TIMEOUT: Duration = Duration::from_secs(30);

/// Where requests go.
#[derive(Clone)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub host: &'static str,
    pub tls: Option<Arc<ClientConfig>>,
    /// For a forward proxy: the origin that URLs name.
    pub web: Option<SocketAddr>,
}

pub struct Connection {
    stream: BufReader<Box<dyn Stream>>,
    host: &'static str,
    prefix: String,
}

pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

impl Endpoint {
    pub fn plain(address: SocketAddr) -> Self {
        Self { address, host: HOST, tls: None, web: None }
    }

    /// What comes before a path.
    pub fn prefix(&self) -> String {
        self.web.map(|origin| format!("http://{origin}")).unwrap_or_default()
    }

    pub fn connect(&self) -> Result<Connection> {
        let stream = TcpStream::connect_timeout(&self.address, TIMEOUT)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_nodelay(true)?;
        let stream: Box<dyn Stream> = match self.tls.clone() {
            None => Box::new(stream),
            Some(tls) => {
                Box::new(StreamOwned::new(ClientConnection::new(tls, HOST.try_into()?)?, stream))
            }
        };
        Ok(Connection { stream: BufReader::new(stream), host: self.host, prefix: self.prefix() })
    }

    /// The body of a page that must answer 200.
    pub fn page(&self, path: &str) -> Result<String> {
        let reply = self.connect()?.get(path)?;
        ensure!(reply.status == 200, "{path}: {}", reply.head);
        Ok(String::from_utf8(reply.body)?)
    }

    /// Fetches and checks each of these objects once.
    pub fn warm(&self, size: Size, objects: Range<u32>) -> Result<()> {
        const CLIENTS: usize = 16;
        let client = |first| {
            let mut connection = self.connect()?;
            let mut share = objects.clone().skip(first).step_by(CLIENTS);
            share.try_for_each(|name| connection.fetch(size, name))
        };
        std::thread::scope(|scope| {
            let clients: Vec<_> = (0..CLIENTS).map(|n| scope.spawn(move || client(n))).collect();
            clients.into_iter().try_for_each(|client| client.join().expect("a client panicked"))
        })
    }
}

impl Connection {
    pub fn get(&mut self, path: &str) -> Result<Reply> {
        let request = format!("GET {}{path} HTTP/1.1\r\nHost: {}\r\n\r\n", self.prefix, self.host);
        self.stream.get_mut().write_all(request.as_bytes())?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            ensure!(self.stream.read_line(&mut head)? > 0, "the server closed the connection");
        }
        let status = head.split(' ').nth(1).context("no status")?.parse()?;
        let body = match after(&head, "content-length") {
            Some(length) => self.read(length.parse()?)?,
            None => self.read_chunks().with_context(|| format!("no length: {head}"))?,
        };
        Ok(Reply { status, head, body })
    }

    fn read(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.stream.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn read_chunks(&mut self) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        loop {
            let mut line = String::new();
            self.stream.read_line(&mut line)?;
            let length = usize::from_str_radix(line.trim(), 16)?;
            body.extend(&self.read(length + 2)?[..length]);
            if length == 0 {
                return Ok(body);
            }
        }
    }

    /// Fails unless the answer is that very object, byte for byte.
    pub fn fetch(&mut self, size: Size, name: impl std::fmt::Display) -> Result<()> {
        let path = format!("{}{name}", size.folder());
        let Reply { status, head, body } = self.get(&path)?;
        ensure!(status == 200 && after(&head, "x-object") == Some(&path), "{path}: {head}");
        ensure!(body == size.body(), "{path}: wrong bytes");
        Ok(())
    }
}
