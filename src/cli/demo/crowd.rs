//! Clients for the demo: a flash crowd on one URL, over ordinary traffic in both regions.

use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::header::LOCATION;
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use tokio::task::JoinSet;
use tokio::time::{interval, timeout};

use super::fleet::CAPACITY;

const PAGES: u32 = 300;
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
        let page: fn() -> String = || format!("page/{}", fastrand::u32(..PAGES));
        let mut streams = JoinSet::new();
        // More than eu can carry, so that the URL spreads there and then spills to us.
        let traffic = [
            (CAPACITY * 2, IN_EU, (|| "launch.bin".into()) as _),
            (CAPACITY / 3, IN_EU, page),
            (CAPACITY / 4, IN_US, page),
        ];
        for (rate, from, path) in traffic {
            let url = move || format!("http://127.0.0.1:{router_port}/demo/{}", path());
            streams.spawn(stream(client.clone(), rate, from, url));
        }
        Self { _streams: streams }
    }
}

async fn stream(client: Client, per_second: u32, from: &'static str, url: impl Fn() -> String) {
    let mut ticks = interval(Duration::from_secs(1) / per_second);
    let mut visits = JoinSet::new();
    loop {
        ticks.tick().await;
        while visits.try_join_next().is_some() {}
        if visits.len() < MAX_IN_FLIGHT {
            visits.spawn(timeout(VISIT_TIMEOUT, visit(client.clone(), from, url())));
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
