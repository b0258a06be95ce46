//! Requests to origins, over pooled connections.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Context;
use bytes::Bytes;
use http::header::{DATE, VIA};
use http::{HeaderMap, Method, Request, Response, Uri};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, Full};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{self};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use rustls::ClientConfig;
use tokio::time::timeout;

use super::failure::Failure;
use super::settings::Settings;
use super::{now, peers};
use crate::caching::headers::{remove_hop_by_hop, remove_where};
use crate::config::{Config, Service, ServiceId};
use crate::fleet::tls::verifying_client;
use crate::node::http::RequestBody;

const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(50);
const POOL_IDLE_PER_ORIGIN: usize = 256;
/// A longer response head is a failure.
const MAX_HEAD_BYTES: usize = 256 << 10;
/// A failing origin is logged this often, and counted every time.
const COMPLAIN_EVERY: Duration = Duration::from_secs(10);

type Sent = Either<Full<Bytes>, UnsyncBoxBody<Bytes, Box<dyn std::error::Error + Send + Sync>>>;
type Client = legacy::Client<HttpsConnector<HttpConnector>, Sent>;

/// Each service's connections.
pub struct Origins(Vec<Arc<Pool>>);

struct Pool {
    service: Service,
    pooled: Client,
    /// For second tries: the pool's other connections may be just as dead.
    fresh: Client,
    complained: Mutex<Option<Instant>>,
}

/// The body of a request.
pub enum Upload {
    Held(Bytes),
    Streamed(RequestBody),
}

impl Origins {
    pub fn new(config: &Config, old: Option<&Self>) -> anyhow::Result<Self> {
        let system = verifying_client(None)?;
        let pool = |service: &Service| {
            let (cache, olds) = (&service.cache, old.map_or(&[][..], |old| &old.0));
            let unchanged = |old: &&Arc<Pool>| {
                let old = &old.service;
                (&old.name, &old.origin, &old.cache) == (&service.name, &service.origin, cache)
            };
            let tls = match (&cache.origin_ca, olds.iter().find(unchanged)) {
                (None, Some(old)) => return Ok(old.clone()),
                (None, None) => system.clone(),
                (Some(file), _) => verifying_client(Some(file))
                    .with_context(|| format!("`origin_ca` of the service `{}`", service.name))?,
            };
            Ok(Arc::new(Pool {
                pooled: client(service, tls.clone(), POOL_IDLE_PER_ORIGIN),
                fresh: client(service, tls, 0),
                service: service.clone(),
                complained: Mutex::new(None),
            }))
        };
        config.services.iter().map(pool).collect::<anyhow::Result<_>>().map(Self)
    }
}

/// Asks a service's origin, and returns once the head is in, with the fields that are passed on.
pub async fn send(
    settings: &Settings,
    service: ServiceId,
    method: Method,
    key: &str,
    headers: HeaderMap,
    upload: Upload,
) -> Result<Response<Incoming>, Failure> {
    let pool = &settings.origins.0[service.index()];
    let mut request = Request::new(());
    *request.method_mut() = method;
    *request.headers_mut() = headers;
    *request.uri_mut() = Uri::try_from(format!("{}{key}", pool.service.origin))
        .map_err(|error| Failure::connection(&error))?;
    let answer = match upload {
        Upload::Held(bytes) => pool.send_held(request, bytes).await,
        Upload::Streamed(body) => pool.send_streamed(request, body).await,
    };
    let mut response = answer.inspect_err(|failure| pool.complain(failure))?;
    let headers = response.headers_mut();
    remove_hop_by_hop(headers);
    remove_where(headers, peers::is_internal);
    headers.entry(DATE).or_insert_with(|| now().to_field());
    headers.append(VIA, settings.via.clone());
    Ok(response)
}

impl Pool {
    async fn send_held(
        &self,
        request: Request<()>,
        body: Bytes,
    ) -> Result<Response<Incoming>, Failure> {
        let with_body = |request: Request<()>| request.map(|()| Either::Left(body.clone().into()));
        let exchange = async {
            match self.pooled.request(with_body(request.clone())).await {
                // The origin may have closed an idle connection just as it was used again.
                Err(error) if !error.is_connect() && request.method().is_idempotent() => {
                    self.fresh.request(with_body(request)).await
                }
                answer => answer,
            }
        };
        let answer = timeout(self.service.cache.origin_timeout, exchange).await;
        answer.map_err(|_| Failure::TimedOut)?.map_err(|error| Failure::connection(&error))
    }

    /// An upload may take any time, so long as it moves.
    async fn send_streamed(
        &self,
        request: Request<()>,
        body: RequestBody,
    ) -> Result<Response<Incoming>, Failure> {
        let frames = Arc::new(AtomicU64::new(0));
        let counted = frames.clone();
        let body = body.map_frame(move |frame| {
            counted.fetch_add(1, Relaxed);
            frame
        });
        let mut answer = self.pooled.request(request.map(|()| Either::Right(body.boxed_unsync())));
        loop {
            let before = frames.load(Relaxed);
            match timeout(self.service.cache.origin_timeout, &mut answer).await {
                Ok(answer) => return answer.map_err(|error| Failure::connection(&error)),
                Err(_) if frames.load(Relaxed) == before => return Err(Failure::TimedOut),
                Err(_) => {}
            }
        }
    }

    fn complain(&self, failure: &Failure) {
        let mut last = self.complained.lock();
        if last.is_none_or(|last| last.elapsed() > COMPLAIN_EVERY) {
            *last = Some(Instant::now());
            let Service { name, origin, .. } = &self.service;
            tracing::warn!("cannot fetch from {origin}, the origin of `{name}`: {failure}");
        }
    }
}

fn client(service: &Service, tls: ClientConfig, idle: usize) -> Client {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(service.cache.connect_timeout));
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(POOL_IDLE_TIMEOUT)
        .pool_max_idle_per_host(idle)
        .http1_max_buf_size(MAX_HEAD_BYTES)
        .build(connector.enable_http1().wrap_connector(tcp))
}
