//! One of the servers of an origin: the first, or a backup.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use http::header::HOST;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri};
use hyper::body::Incoming;
use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::time::timeout;

use super::bucket::Bucket;
use super::connector::connector;
use super::health::{Health, Probe};
use super::pool::Pool;
use super::record::DOUBT_AFTER;
use super::spec::Spec;
use super::strikes::Strikes;
use super::upload::Upload;
use crate::config::{self, Name};
use crate::edge::upstream::failure::Failure;
use crate::edge::upstream::interim::InterimSink;

/// A failing origin is logged this often, and counted every time.
const COMPLAIN_EVERY: Duration = Duration::from_secs(10);

pub struct Server {
    pub url: config::Origin,
    pub health: Arc<Health>,
    service: Name,
    host: HeaderValue,
    bucket: Option<Arc<Bucket>>,
    pool: Pool,
    strikes: Mutex<Strikes>,
    complained: Mutex<Option<Instant>>,
}

/// A request that any of the servers could take.
#[derive(Clone)]
pub struct Call {
    pub method: Method,
    /// What follows the base path.
    pub path: String,
    pub headers: HeaderMap,
    pub upload: Upload,
    pub interims: Option<InterimSink>,
}

/// Whether it says that what stands behind the server is down.
pub fn is_gateway_error(status: StatusCode) -> bool {
    matches!(status.as_u16(), 502..=504 | 520..=530)
}

impl Server {
    pub fn new(
        spec: &Spec,
        url: &config::Origin,
        bucket: Option<Arc<Bucket>>,
        tls: ClientConfig,
    ) -> anyhow::Result<Self> {
        let (service, host, settings) = (&spec.service, spec.host.as_ref(), &spec.cache);
        let name = host
            .map(|host| ServerName::try_from(host.0.host().trim_matches(['[', ']']).to_owned()));
        let connector =
            connector(tls, name.transpose()?, settings.connect_timeout, spec.guard.clone());
        let usual_port = if url.scheme == http::uri::Scheme::HTTPS { ":443" } else { ":80" };
        let own = url.authority.as_str().strip_suffix(usual_port).unwrap_or(url.authority.as_str());
        Ok(Self {
            pool: Pool::new(&connector, settings.origin_timeout),
            health: Health::new(
                Probe {
                    connector,
                    uri: url.to_string().parse()?,
                    within: settings.connect_timeout,
                },
                spec.guard.is_none(),
            ),
            host: host.map_or(own, |host| host.0.as_str()).parse()?,
            url: url.clone(),
            service: service.clone(),
            bucket,
            strikes: Mutex::default(),
            complained: Mutex::default(),
        })
    }

    /// Whether it has failed, and not yet recovered.
    pub fn is_out(&self) -> bool {
        !self.health.is_reachable() || self.strikes.lock().is_out()
    }

    /// Returns once the head is in.
    pub async fn send(self: &Arc<Self>, call: Call) -> Result<Response<Incoming>, Failure> {
        let Call { method, path, headers, upload, interims } = call;
        let mut request = Request::new(());
        (*request.method_mut(), *request.headers_mut()) = (method, headers);
        *request.uri_mut() = Uri::try_from(format!("{}{path}", self.url))
            .map_err(|error| Failure::connection(&error))?;
        request.headers_mut().insert(HOST, self.host.clone());
        if let Some(bucket) = &self.bucket {
            bucket
                .sign(&mut request, SystemTime::now())
                .map_err(|error| Failure::connection(&*error))?;
        }
        interims.inspect(|sink| sink.listen_to(&mut request));

        let sent = Instant::now();
        self.health.sent(sent);
        let mut exchange = pin!(self.pool.send(request, upload, !self.health.is_reachable()));
        let response = loop {
            match timeout(DOUBT_AFTER, &mut exchange).await {
                Ok(answer) => break answer.inspect_err(|failure| self.failed(failure, sent))?,
                Err(_) => self.health.waited(),
            }
        };
        self.health.answered();
        match response.status() {
            status if is_gateway_error(status) => self.strikes.lock().fail(false, Instant::now()),
            _ => self.strikes.lock().succeed(),
        }
        if self.bucket.is_some() && matches!(response.status().as_u16(), 301 | 307 | 400 | 403) {
            self.complain(format_args!(
                "it answers {}; check the region, the credentials and this machine's clock. Without the right to list the bucket, a missing object gets 403 too",
                response.status()
            ));
        }
        Ok(response)
    }

    /// While it is out, finds out on the side whether it would answer for `path` again.
    pub fn try_if_due(self: &Arc<Self>, path: &str, headers: impl FnOnce() -> HeaderMap) {
        if self.health.is_reachable() && self.strikes.lock().begin_trial(Instant::now()) {
            let call = Call {
                method: Method::HEAD,
                path: path.into(),
                headers: headers(),
                upload: Upload::NONE,
                interims: None,
            };
            let server = self.clone();
            tokio::spawn(async move {
                if server.send(call).await.is_err() {
                    server.strikes.lock().fail(true, Instant::now());
                }
            });
        }
    }

    fn failed(&self, failure: &Failure, sent: Instant) {
        self.health.failed(failure, sent);
        // A probe finds out when it takes connections again.
        if !matches!(failure, Failure::Connect(_)) {
            self.strikes.lock().fail(self.health.is_down(), Instant::now());
        }
        self.complain(format_args!("{failure}"));
    }

    fn complain(&self, trouble: std::fmt::Arguments) {
        let mut last = self.complained.lock();
        // The web is full of dead hosts, and the log is no place for what clients visit.
        if &*self.service != Name::WEB && last.is_none_or(|last| last.elapsed() > COMPLAIN_EVERY) {
            *last = Some(Instant::now());
            tracing::warn!(
                "cannot fetch from {}, the origin of `{}`: {trouble}",
                self.url,
                self.service
            );
        }
    }
}
