//! Clients for the demo: a flash crowd on one URL, over ordinary traffic in both regions.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::Request;
use http::header::LOCATION;
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{self};
use hyper_util::rt::TokioExecutor;
use tokio::task::JoinSet;
use tokio::time::{interval, timeout};

use super::fleet::CAPACITY;

const PAGES: u32 = 300;
/// Slow enough to watch one edge after another fill.
const GATHERING: Duration = Duration::from_secs(20);
const MAX_IN_FLIGHT: usize = 200;
const VISIT_TIMEOUT: Duration = Duration::from_secs(5);
const IN_EU: &str = "10.1.0.1";
const IN_US: &str = "10.2.0.1";

type Client = legacy::Client<HttpConnector, Empty<Bytes>>;

/// Leaves when dropped.
pub struct Crowd {
    _streams: JoinSet<()>,
}

impl Crowd {
    pub fn start(router_port: u16) -> Self {
        let client = legacy::Client::builder(TokioExecutor::new()).build_http();
        // As on a real site, a few pages get most of the visits.
        let page = || format!("page/{}", f64::from(PAGES).powf(fastrand::f64()) as u32);
        let launch = || "launch.bin".into();
        // More than eu can carry, so that the URL spreads there and then spills to us,
        // but not more than any three edges can.
        let streams = [
            Stream { per_second: CAPACITY * 7 / 4, ramp: GATHERING, from: IN_EU, path: launch },
            Stream { per_second: CAPACITY / 4, ramp: Duration::ZERO, from: IN_EU, path: page },
            Stream { per_second: CAPACITY / 5, ramp: Duration::ZERO, from: IN_US, path: page },
        ];
        let run = |stream: Stream| stream.run(client.clone(), router_port);
        Self { _streams: streams.into_iter().map(run).collect() }
    }
}

struct Stream {
    per_second: u32,
    /// How long it takes to reach that rate.
    ramp: Duration,
    from: &'static str,
    path: fn() -> String,
}

impl Stream {
    async fn run(self, client: Client, router_port: u16) {
        let (start, mut visits) = (Instant::now(), JoinSet::new());
        let mut ticks = interval(Duration::from_secs(1) / self.per_second);
        loop {
            ticks.tick().await;
            while visits.try_join_next().is_some() {}
            let has_come = self.ramp.mul_f64(fastrand::f64()) <= start.elapsed();
            if has_come && visits.len() < MAX_IN_FLIGHT {
                let url = format!("http://127.0.0.1:{router_port}/demo/{}", (self.path)());
                visits.spawn(timeout(VISIT_TIMEOUT, visit(client.clone(), self.from, url)));
            }
        }
    }
}

async fn visit(client: Client, from: &str, url: String) -> anyhow::Result<()> {
    let redirect = client
        .request(Request::get(url).header("x-forwarded-for", from).body(Empty::new())?)
        .await?;
    if let Some(location) = redirect.headers().get(LOCATION) {
        client.get(location.to_str()?.parse()?).await?.into_body().collect().await?;
    }
    Ok(())
}
