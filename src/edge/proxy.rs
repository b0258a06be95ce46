//! Requests that the cache has no part in. They stream through, both ways.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use http_body::Body;
use http_body_util::BodyExt;
use tokio::time::timeout;

use super::answer::Answer;
use super::content::{Chunks, Content};
use super::fill::{Feed, Upstream};
use super::{Edge, now};

use super::origin::{self, Upload};
use super::outcome::{Forward, Outcome, Source};
use super::settings::Settings;
use super::want::{Asker, Want};
use crate::caching::invalidation::{also_changed, invalidates};
use crate::caching::storable::Candidate;
use crate::config::ServiceId;
use crate::node::http::RequestBody;

/// The body of an idempotent request is held up to this size, so that it can be sent again.
const MAX_HELD_BYTES: u64 = 64 << 10;

pub struct Passing<'a> {
    pub settings: &'a Settings,
    pub service: ServiceId,
    pub method: Method,
    pub key: &'a str,
    /// As the origin is to get them.
    pub headers: HeaderMap,
}

/// Sends a GET or a HEAD with the client's own conditions and range.
pub async fn bypass(edge: &Arc<Edge>, want: &Want, reason: Forward) -> Answer {
    let mut headers = want.headers.clone();
    headers.extend(want.narrowing.clone());
    let method = if want.asker == Asker::Head { Method::HEAD } else { Method::GET };
    let Want { settings, service, key, .. } = want;
    let request = Passing { settings, service: *service, method, key, headers };
    let answer = request.send(edge, Upload::Held(Bytes::new()), reason).await;
    // Requests for ranges start no fill while the key counts as unshared, so they must find out here.
    if matches!(answer.response.status().as_u16(), 200 | 206) {
        let (headers, authorized) = (answer.response.headers(), want.is_authorized());
        let whole = Candidate { key, authorized, status: StatusCode::OK, headers, born: now() };
        let terms = whole.terms(&want.service().cache.policy);
        edge.hints.note_sharing(want, terms.is_some_and(|terms| terms.freshness.is_reusable()));
    }
    answer
}

impl Passing<'_> {
    /// Sends the request with its body, and forgets what the origin says that it changed.
    pub async fn pass(mut self, edge: &Arc<Edge>, body: RequestBody, reason: Forward) -> Answer {
        let Self { settings, service, key, .. } = self;
        let upload = match body.size_hint().exact() {
            Some(0) => Upload::Held(Bytes::new()),
            Some(..=MAX_HELD_BYTES) if self.method.is_idempotent() => {
                match timeout(settings.config.limits.idle_timeout, body.collect()).await {
                    Ok(Ok(body)) => Upload::Held(body.to_bytes()),
                    _ => return Answer::error(StatusCode::BAD_REQUEST, "the body was cut short"),
                }
            }
            Some(_) => Upload::Streamed(body),
            None if body.is_end_stream() => Upload::Held(Bytes::new()),
            None => {
                self.headers.remove(CONTENT_LENGTH);
                self.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
                Upload::Streamed(body)
            }
        };
        let method = self.method.clone();
        let answer = self.send(edge, upload, reason).await;
        if invalidates(&method, answer.response.status()) {
            invalidate(edge, settings, service, key, answer.response.headers());
        }
        answer
    }

    async fn send(self, edge: &Arc<Edge>, upload: Upload, reason: Forward) -> Answer {
        let Self { settings, service, method, key, headers } = self;
        let counts = edge.metrics.of_upstream(Upstream::Origin);
        let response = match origin::send(settings, service, method, key, headers, upload).await {
            Ok(response) => response,
            Err(failure) => {
                counts.failed.inc();
                return Answer::failed(&failure, reason);
            }
        };
        counts.answered.inc();
        let (head, body) = response.into_parts();
        let content = match body.is_end_stream() {
            true => Content::default(),
            false => Feed::from_origin(edge, &settings.config[service], body).into_content(),
        };
        let mut response = Response::new(content);
        *response.status_mut() = head.status;
        *response.headers_mut() = head.headers;
        Answer { response, outcome: Outcome::forwarded(Source::Pass, reason), object: None }
    }
}

fn invalidate(
    edge: &Edge,
    settings: &Settings,
    service: ServiceId,
    key: &str,
    response: &HeaderMap,
) {
    let Settings { config, services, .. } = settings;
    let origin = &config[service].origin;
    let is_ours = |authority: &str| {
        origin.authority == authority
            || services.find(authority, "/").is_some_and(|target| target.service == service)
    };
    // The origin names objects by its own paths, and the key leaves out ignored parameters.
    let domain = config.domain_of(&config[service]);
    let named = also_changed(&format!("{}{key}", origin.base_path), response, is_ours);
    let named = named
        .iter()
        .filter_map(|path| services.find(&domain, path.strip_prefix(&origin.base_path)?))
        .map(|target| target.key);
    for key in named.chain([key.into()]) {
        let id = services.key_id(service, &key);
        edge.hints.note_changed(id);
        edge.fills.doom(id);
        edge.cache.invalidate(id);
    }
}
