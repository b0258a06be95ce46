//! The HTTP side of a router: sends each request to an edge with a redirect.

use std::future::ready;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD,
    CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, LOCATION, RETRY_AFTER,
};
use http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use prometheus::{Histogram, HistogramOpts, IntCounter, Registry};

use super::snapshot::{Loaded, Snapshot};
use super::{pac, pathways};
use crate::config::{EdgeId, ForwardProxy};
use crate::node::http::{Handler, Interims, Peer, RequestBody};
use crate::node::{forwarded, metrics};
use crate::routing::location::{STEERING_PATH, Way};
use crate::routing::rules::{Reach, Ruling, facts};
use crate::routing::signing::Refusal;
use crate::routing::target::NO_SERVICE;
use crate::routing::{Channel, Query, https};

const FORMAT: HeaderName = HeaderName::from_static("x-waypost-format");
const MAX_RANKED: usize = 8;
const CODES: [StatusCode; 8] = [
    StatusCode::FOUND,
    StatusCode::TEMPORARY_REDIRECT,
    StatusCode::PERMANENT_REDIRECT,
    StatusCode::OK,
    StatusCode::NO_CONTENT,
    StatusCode::FORBIDDEN,
    StatusCode::NOT_FOUND,
    StatusCode::SERVICE_UNAVAILABLE,
];

#[derive(Clone)]
pub struct Redirect(Arc<Shared>);

struct Shared {
    snapshot: Arc<ArcSwap<Snapshot>>,
    https_port: u16,
    /// In the order of `CODES`.
    responses: [IntCounter; CODES.len()],
    seconds: Histogram,
}

enum Answer {
    Go(HeaderValue),
    UseHttps(HeaderValue),
    Json(serde_json::Value),
    Denied,
    /// `None` for a stranger.
    ProxyScript(Option<String>),
    /// Browsers follow no redirect of a preflight, so the router answers it.
    Preflight {
        method: HeaderValue,
        headers: Option<HeaderValue>,
    },
    Refused(Refusal),
    NoService,
    NoEdge,
}

impl Redirect {
    pub fn new(
        snapshot: Arc<ArcSwap<Snapshot>>,
        https_port: u16,
        registry: &Registry,
    ) -> prometheus::Result<Self> {
        let help = "HTTP requests that this router answered, by status.";
        let responses =
            metrics::counters(registry, "waypost_redirect_responses_total", help, &["code"])?;
        let seconds =
            HistogramOpts::new("waypost_redirect_duration_seconds", "Time to work out a redirect.")
                .buckets(prometheus::exponential_buckets(1e-6, 4.0, 8)?);
        Ok(Self(Arc::new(Shared {
            snapshot,
            https_port,
            responses: CODES.map(|code| responses.with_label_values(&[code.as_str()])),
            seconds: metrics::register(registry, Histogram::with_opts(seconds)?)?,
        })))
    }
}

impl Handler for Redirect {
    type Body = Full<Bytes>;
    const ANSWERS_AT_ONCE: bool = true;

    fn handle(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
        _: &mut Interims,
    ) -> impl Future<Output = Response<Self::Body>> + Unpin + use<> {
        let start = Instant::now();
        let answer = answer(&self.0.snapshot.load(), &request, peer, self.0.https_port);
        let response = answer.into_response(request);
        if let Some(at) = CODES.iter().position(|&code| code == response.status()) {
            self.0.responses[at].inc();
        }
        self.0.seconds.observe(start.elapsed().as_secs_f64());
        ready(response)
    }
}

fn answer<B>(snapshot: &Snapshot, request: &Request<B>, peer: Peer, https_port: u16) -> Answer {
    let Loaded { config, services, locator, countries, .. } = &**snapshot;
    let headers = request.headers();
    let client = forwarded::client(peer, headers, &config.routing.trusted_proxies);
    let Some(target) = services.of_request(request) else {
        let proxy =
            config.forward_proxy.as_ref().filter(|_| pac::PATHS.contains(&request.uri().path()));
        let script = |proxy: &ForwardProxy| {
            proxy.serves(client.address).then(|| pac::script(snapshot, proxy, client.address))
        };
        return proxy.map(script).map_or(Answer::NoService, Answer::ProxyScript);
    };
    if request.method() == Method::OPTIONS
        && let Some(method) = headers.get(ACCESS_CONTROL_REQUEST_METHOD).cloned()
    {
        return Answer::Preflight {
            method,
            headers: headers.get(ACCESS_CONTROL_REQUEST_HEADERS).cloned(),
        };
    }
    let (service, path) =
        (&config[target.service], request.uri().path_and_query().map_or("/", |path| path.as_str()));
    let way = Way {
        service: target.service,
        addressed: target.addressed,
        client: client.address,
        tls: client.tls,
    };
    if service.content.content_steering && target.key.split('?').next() == Some(STEERING_PATH) {
        return Answer::Json(pathways::manifest(
            snapshot,
            way,
            request.uri().query().unwrap_or_default(),
        ));
    }
    if let Err(refusal) = services.admit(&target, SystemTime::now) {
        return Answer::Refused(refusal);
    }
    let is_denied = || {
        Ruling::of(
            &service.rules,
            &target.key,
            &facts(request, Some(client.address), countries),
            Reach::Client,
        )
        .is_ok_and(|it| it.is_denied)
    };
    if !service.rules.is_empty() && is_denied() {
        return Answer::Denied;
    }
    if config[target.service].https_only && !client.tls {
        return https::location(&config[target.service], request, https_port)
            .map_or(Answer::NoService, Answer::UseHttps);
    }
    let key = services.key_id(target.service, &target.key);
    let query = Query { region: locator.region(client.address), key, channel: Channel::Redirect };
    let wants_list =
        headers.get(FORMAT).is_some_and(|format| format.as_bytes().eq_ignore_ascii_case(b"json"));
    let list = |urls: Vec<String>| Answer::Json(serde_json::json!({ "urls": urls }));
    let url = |edge: EdgeId| way.to(config, &config[edge], &config[edge].name, path);
    let location = match snapshot.divert(target.service, query, None) {
        Some(other) if wants_list => return list(vec![way.to_other(config, other, path)]),
        Some(other) => way.to_other(config, other, path),
        None => {
            let decision = snapshot.decide(
                target.service,
                query,
                snapshot.addresses.lacking(client.address),
                || format!("{}{}", service.name, target.key),
            );
            let Some(&first) = decision.edges().first() else { return Answer::NoEdge };
            if wants_list {
                return list(
                    snapshot
                        .table
                        .ranked(Some(target.service), query, &decision)
                        .take(MAX_RANKED)
                        .map(url)
                        .collect(),
                );
            }
            url(first)
        }
    };
    // As bytes, since curl sends a query in raw UTF-8 and text must be ASCII.
    HeaderValue::try_from(location.into_bytes()).map_or(Answer::NoService, Answer::Go)
}

impl Answer {
    fn into_response<B>(self, request: Request<B>) -> Response<Full<Bytes>> {
        let (request, _) = request.into_parts();
        // The request's table of headers saves allocating one.
        let mut headers = request.headers;
        headers.clear();
        let mut set = |name, value| drop(headers.insert(name, value));
        set(CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
        set(ACCESS_CONTROL_ALLOW_ORIGIN, const { HeaderValue::from_static("*") });
        let (status, body) = match self {
            Self::Go(location) => {
                set(LOCATION, location);
                set(CONTENT_LENGTH, const { HeaderValue::from_static("0") });
                let is_read = matches!(request.method, Method::GET | Method::HEAD);
                (
                    if is_read { StatusCode::FOUND } else { StatusCode::TEMPORARY_REDIRECT },
                    Bytes::new(),
                )
            }
            Self::UseHttps(location) => {
                set(LOCATION, location);
                (StatusCode::PERMANENT_REDIRECT, Bytes::new())
            }
            Self::Denied => (StatusCode::FORBIDDEN, "this request is not allowed\n".into()),
            Self::Json(value) => {
                set(CONTENT_TYPE, HeaderValue::from_static("application/json"));
                (StatusCode::OK, format!("{value}\n").into())
            }
            Self::ProxyScript(Some(script)) => {
                set(CONTENT_TYPE, HeaderValue::from_static(pac::CONTENT_TYPE));
                (StatusCode::OK, script.into())
            }
            Self::ProxyScript(None) => {
                (StatusCode::FORBIDDEN, "the proxy does not serve your address\n".into())
            }
            Self::Preflight { method, headers } => {
                set(ACCESS_CONTROL_ALLOW_METHODS, method);
                headers.into_iter().for_each(|names| set(ACCESS_CONTROL_ALLOW_HEADERS, names));
                set(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("86400"));
                (StatusCode::NO_CONTENT, Bytes::new())
            }
            Self::Refused(refusal) => (StatusCode::FORBIDDEN, format!("{refusal}\n").into()),
            Self::NoService => (StatusCode::NOT_FOUND, format!("{NO_SERVICE}\n").into()),
            Self::NoEdge => {
                set(RETRY_AFTER, HeaderValue::from_static("5"));
                (
                    StatusCode::SERVICE_UNAVAILABLE,
                    "there is no edge to offer: all are drained, or none is configured\n".into(),
                )
            }
        };
        if status.as_u16() >= 400 {
            set(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
        }
        let mut response = Response::new(Full::new(body));
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }
}
