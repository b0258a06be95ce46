//! The way to the CA, and what it says besides its answers: when to come back, and when to renew.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::header::RETRY_AFTER;
use http::{HeaderMap, Request, StatusCode};
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::Value;

use crate::config::Acme;
use crate::fleet::tls;

const LONGEST_PAUSE: Duration = Duration::from_hours(7 * 24);
/// Between two questions about one certificate, unless the CA says otherwise within these bounds.
pub const ASK_AGAIN: Duration = Duration::from_hours(6);
const ASK_AGAIN_WITHIN: [Duration; 2] = [Duration::from_secs(60), Duration::from_hours(24)];

/// The time until which the CA wants no order.
pub type Pause = Arc<Mutex<Option<Instant>>>;

#[derive(Clone)]
pub struct Ca {
    http: Arc<dyn HttpClient>,
    pause: Pause,
}

impl Ca {
    pub fn new(acme: &Acme, pause: Pause) -> anyhow::Result<Self> {
        let tls = tls::verifying_client(acme.ca_file.as_deref())?;
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls).https_only().enable_http1().build();
        Ok(Self {
            http: Arc::new(
                Client::builder(TokioExecutor::new()).build::<_, BodyWrapper<Bytes>>(connector),
            ),
            pause,
        })
    }

    /// The window in which the CA would have a certificate renewed (RFC 9773), in Unix seconds, and when to ask again.
    pub async fn renewal_window(
        &self,
        acme: &Acme,
        certificate: &str,
    ) -> Option<(Range<i64>, Duration)> {
        let (directory, _) = self.get(&acme.directory.to_string()).await?;
        let (answer, headers) = self
            .get(&format!(
                "{}/{certificate}",
                directory["renewalInfo"].as_str()?.trim_end_matches('/')
            ))
            .await?;
        let time = |end: &str| {
            Some(answer["suggestedWindow"][end].as_str()?.parse::<Timestamp>().ok()?.as_second())
        };
        let window = Some(time("start")?..time("end")?).filter(|it| !it.is_empty())?;
        Some((
            window,
            retry_after(&headers)
                .unwrap_or(ASK_AGAIN)
                .clamp(ASK_AGAIN_WITHIN[0], ASK_AGAIN_WITHIN[1]),
        ))
    }

    async fn get(&self, url: &str) -> Option<(Value, HeaderMap)> {
        let request = Request::get(url)
            .header("user-agent", concat!("waypost/", env!("CARGO_PKG_VERSION")))
            .body(BodyWrapper::default())
            .ok()?;
        let mut response =
            self.http.request(request).await.ok().filter(|it| it.parts.status.is_success())?;
        Some((
            serde_json::from_slice(&response.body.into_bytes().await.ok()?).ok()?,
            response.parts.headers,
        ))
    }
}

impl HttpClient for Ca {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let (response, pause) = (self.http.request(request), self.pause.clone());
        Box::pin(async move {
            let response = response.await?;
            if matches!(
                response.parts.status,
                StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
            ) && let Some(wait) = retry_after(&response.parts.headers)
            {
                let mut pause = pause.lock();
                *pause = Some(Instant::now() + wait.min(LONGEST_PAUSE)).max(*pause);
            }
            Ok(response)
        })
    }
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    text.parse()
        .map(Duration::from_secs)
        .ok()
        .or_else(|| httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok())
}
