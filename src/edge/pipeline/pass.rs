//! Pass: requests that the cache has no part in. They stream through, both ways.

use http::{HeaderMap, Method, StatusCode};

use super::admit::Admitted;
use super::answer::Answer;
use super::content::{Content, Stream};
use super::outcome::{Forward, Outcome, Source};
use super::{tunnel, upload};
use crate::caching::conditional::NARROWING;
use crate::caching::invalidation::{also_changed, invalidates};
use crate::caching::storable::Candidate;
use crate::edge::clock::now;
use crate::edge::fill::{CacheRequest, Fills};
use crate::edge::upstream::{Failure, Feed, Outbound, Upload};
use crate::routing::target::Services;

/// Sends a GET or a HEAD with the client's own conditions and range.
pub async fn bypass(fills: &Fills, request: &CacheRequest, reason: Forward) -> Answer {
    let mut headers = request.shared().clone();
    let narrowing = request.received.iter().filter(|(name, _)| NARROWING.contains(name));
    headers.extend(narrowing.map(|(name, value)| (name.clone(), value.clone())));
    let method = if request.is_head() { Method::HEAD } else { Method::GET };
    let answer = send(request, method, headers, Upload::NONE, reason).await;
    // Requests for ranges start no fill while the key counts as unshared, so they must find out here.
    if matches!(answer.response.status().as_u16(), 200 | 206) {
        let (key, headers, status, born) =
            (&request.key, answer.response.headers(), StatusCode::OK, now());
        let whole =
            Candidate { key, request: request.shared(), status, headers, born, arrived: born };
        let terms = whole.terms(&request.policy());
        fills.history().note_sharing(request, terms.is_some_and(|it| it.freshness.is_reusable()));
    }
    answer
}

/// Sends the request with its body, and forgets what the origin says that it changed.
pub async fn pass(fills: &Fills, services: &Services, admitted: Admitted) -> Answer {
    let Admitted { request, method, body, is_websocket, .. } = admitted;
    let mut headers = request.outbound();
    if is_websocket {
        tunnel::add_upgrade(&mut headers);
    }
    let idle_timeout = request.backend.config.limits.idle_timeout;
    let Some(upload) = upload::prepare(body, &method, &mut headers, idle_timeout).await else {
        return Answer::error(StatusCode::BAD_REQUEST, "the body was cut short");
    };
    let reason = if matches!(method, Method::GET | Method::HEAD) {
        Forward::Bypass
    } else {
        Forward::Method
    };
    let answer = send(&request, method.clone(), headers, upload, reason).await;
    if invalidates(&method, answer.response.status()) {
        invalidate(fills, services, &request, answer.response.headers());
    }
    answer
}

async fn send(
    request: &CacheRequest,
    method: Method,
    headers: HeaderMap,
    upload: Upload,
    reason: Forward,
) -> Answer {
    let may_switch = headers.contains_key(http::header::UPGRADE);
    let outbound = Outbound {
        method,
        key: &request.key,
        headers,
        upload,
        interims: request.interims.as_ref(),
        overrides: request.overrides.as_deref(),
    };
    let response = match request.backend.origin.send(outbound).await {
        Ok(response) if response.status() != StatusCode::SWITCHING_PROTOCOLS => {
            Ok(response.map(content))
        }
        Ok(response) if may_switch => tunnel::open(response).await,
        Ok(response) => Err(Failure::Status(response.status())),
        Err(failure) => Err(failure),
    };
    match response {
        Ok(response) => {
            Answer { response, outcome: Outcome::forwarded(Source::Pass, reason), object: None }
        }
        Err(failure) => Answer::failed(&failure, reason),
    }
}

fn content(feed: Feed) -> Content {
    if feed.remaining() == Some(0) {
        Content::default()
    } else {
        Stream::Feed(feed.for_one_client()).into()
    }
}

fn invalidate(fills: &Fills, services: &Services, request: &CacheRequest, response: &HeaderMap) {
    let (id, service, key) = (request.backend.id, request.service(), &*request.key);
    if service.is_web() {
        return fills.invalidate(request, request.place);
    }
    let origin = &request.backend.origin.spec.urls[0];
    let is_ours = |authority: &str| {
        origin.authority == authority
            || request.backend.origin.spec.host.as_ref().is_some_and(|host| host.0 == authority)
            || service.public_url.as_ref().is_some_and(|url| url.authority == authority)
            || services.find(authority, "/").is_some_and(|target| target.service == id)
    };
    // The origin names objects by its own paths, and the key leaves out ignored parameters.
    let domain = request.backend.config.domain_of(service);
    let named = also_changed(&format!("{}{key}", origin.base_path), response, is_ours);
    let named = named
        .iter()
        .filter_map(|path| services.find(&domain, path.strip_prefix(&origin.base_path)?))
        .map(|target| target.key);
    for key in named.chain([key.into()]) {
        fills.invalidate(request, services.key_id(id, &key));
    }
}
