//! HTTP requests that arrive at a set rate, however slowly they are answered. wrk waits for each
//! answer, and so can never offer a server more than it carries.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::client::HOST;
use crate::load::Run;
use crate::report::percentile;
use crate::servers::origin::Size;

/// A client gives up after this, as dnsperf does.
const PATIENCE: Duration = Duration::from_secs(1);

/// Each request takes an idle connection, or else opens one.
pub struct Crowd {
    server: SocketAddr,
    idle: Arc<Mutex<Vec<TcpStream>>>,
    runtime: Runtime,
}

impl Crowd {
    pub fn new(server: SocketAddr) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { server, idle: Arc::default(), runtime })
    }

    pub fn offer(&self, rate: f64, seconds: f64) -> Run {
        let outcomes = self.runtime.block_on(async {
            let (started, mut requests) = (Instant::now(), JoinSet::new());
            while started.elapsed().as_secs_f64() < seconds {
                while (requests.len() as f64) < rate * started.elapsed().as_secs_f64().min(seconds)
                {
                    requests.spawn(timeout(PATIENCE, request(self.server, self.idle.clone())));
                }
                sleep(Duration::from_millis(1)).await;
            }
            requests.join_all().await
        });
        let offered = outcomes.len();
        let latencies: Vec<_> = outcomes.into_iter().flatten().flatten().collect();
        Run {
            answered: latencies.len() as u64,
            failed: (offered - latencies.len()) as u64,
            seconds,
            p99: percentile(latencies, 99).map(Duration::from_secs_f64),
            ..Run::default()
        }
    }
}

/// Returns the seconds that the whole of a right answer took.
async fn request(server: SocketAddr, idle: Arc<Mutex<Vec<TcpStream>>>) -> Result<f64> {
    let (started, reused) = (Instant::now(), idle.lock().pop());
    let mut stream = match reused {
        Some(stream) => stream,
        None => TcpStream::connect(server).await?,
    };
    let request = format!("GET {}0 HTTP/1.1\r\nHost: {HOST}\r\n\r\n", Size::Small.folder());
    stream.write_all(request.as_bytes()).await?;
    let mut reply = Vec::with_capacity(8 << 10);
    while !reply.ends_with(Size::Small.body()) {
        ensure!(stream.read_buf(&mut reply).await? > 0, "closed");
        reply.strip_prefix(b"HTTP/1.1 200").context("refused")?;
    }
    idle.lock().push(stream);
    Ok(started.elapsed().as_secs_f64())
}
