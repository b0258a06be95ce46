//! Clients' requests. A hit in memory is answered on the spot; all else takes the long way.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::{Method, Request, Response, StatusCode};
use http_body::{Body, Frame, SizeHint};

use super::access_log::Line;
use super::answer::{self, Answer};
use super::content::Content;
use super::failure::Failure;
use super::metrics::Tallies;
use super::object::Place;
use super::outcome::{CACHE_STATUS, Forward, Outcome, Source};
use super::proxy::{self, Passing};
use super::resolve::{Unresolved, resolve};
use super::settings::Settings;
use super::want::{Asker, Want, make_outbound};
use super::{Edge, now};
use crate::caching::directives::Directives;
use crate::caching::freshness::Reuse;
use crate::caching::headers::has_looped;
use crate::config::{Service, ServiceId};
use crate::fleet::purge::Verdict;
use crate::node::forwarded;
use crate::node::http::{Handler, Interims, Peer, RequestBody};
use crate::placement::KeyId;
use crate::placement::load::Steered;
use crate::routing::target::NO_SERVICE;

#[derive(Clone)]
pub struct Clients(pub Arc<Edge>);

/// A response's body, counted as it leaves.
pub struct Metered {
    content: Content,
    edge: Arc<Edge>,
    tallies: Arc<Tallies>,
    source: Source,
    steered: Option<Steered>,
    line: Option<Line>,
}

/// A request between its arrival and its answer.
struct Visit {
    edge: Arc<Edge>,
    started: Instant,
    is_head: bool,
    service: Option<ServiceId>,
    steered: Option<Steered>,
    line: Option<Line>,
}

impl Handler for Clients {
    type Body = Metered;

    fn handle(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
        _: &mut Interims,
    ) -> impl Future<Output = Response<Metered>> + use<> {
        let settings = self.0.settings.load();
        let client =
            forwarded::client(peer, request.headers(), &settings.config.routing.trusted_proxies);
        let mut visit = Visit {
            edge: self.0.clone(),
            started: Instant::now(),
            is_head: request.method() == Method::HEAD,
            service: None,
            steered: None,
            line: self.0.access_log.begin(&request, client.address),
        };
        let (service, key) = match visit.at_once(&settings, &request) {
            Either::Left(answer) => {
                return Either::Left(std::future::ready(visit.finish(&settings, answer)));
            }
            Either::Right(object) => object,
        };
        let settings = arc_swap::Guard::into_inner(settings);
        Either::Right(Box::pin(async move {
            let mut request = request;
            make_outbound(request.headers_mut(), Some(client.address), &settings);
            let answer = at_length(&visit.edge, &settings, service, &key, request).await;
            visit.finish(&settings, answer)
        }))
    }
}

impl Visit {
    /// A refusal or a hit, or else the service and key to go on with.
    fn at_once(
        &mut self,
        settings: &Settings,
        request: &Request<RequestBody>,
    ) -> Either<Answer, (ServiceId, String)> {
        let refuse =
            |status, reason: &dyn std::fmt::Display| Either::Left(Answer::error(status, reason));
        let services = &settings.services;
        let Some(target) = services.of_request(request) else {
            return refuse(StatusCode::NOT_FOUND, &NO_SERVICE);
        };
        let id = services.key_id(target.service, &target.key);
        let steered = services.steered(&target, id);
        self.edge.gauge.request(steered);
        (self.service, self.steered) = (Some(target.service), Some(steered));
        if let Some(line) = &mut self.line {
            line.object(&settings.config[target.service].name, &target.key);
        }
        if let Err(refusal) = services.admit(&target, SystemTime::now) {
            return refuse(StatusCode::FORBIDDEN, &refusal);
        }
        if let Some(hit) = self.hit(&settings.config[target.service], id, &target.key, request) {
            return Either::Left(hit);
        }
        if has_looped(request.headers(), settings.cdn_id.as_bytes()) {
            return refuse(
                StatusCode::LOOP_DETECTED,
                &"the service's origin leads back to this CDN",
            );
        }
        if matches!(*request.method(), Method::CONNECT | Method::TRACE) {
            return refuse(StatusCode::NOT_IMPLEMENTED, &"this method is not passed on");
        }
        Either::Right((target.service, target.key.into_owned()))
    }

    /// What [`resolve`] would answer, if that is a fresh copy with its body in memory.
    fn hit(
        &self,
        service: &Service,
        id: KeyId,
        key: &str,
        request: &Request<RequestBody>,
    ) -> Option<Answer> {
        if !is_cacheable(request) {
            return None;
        }
        let entry = self.edge.cache.in_memory(id, request.headers())?;
        let object = entry.object().filter(|object| *object.key == *key)?;
        let Place::Inline(body) = &object.body else { return None };
        let (freshness, now) = (&object.terms.freshness, now());
        let demands_more = || !freshness.satisfies(&Directives::of_request(request.headers()), now);
        if freshness.reuse(now) != Reuse::Fresh
            || (service.cache.policy.honor_client_no_cache && demands_more())
        {
            return None;
        }
        let verdict =
            self.edge.purges.check(&service.name, key, object.tags(), object.stamp, service.lease);
        if verdict.now_or_never()? != Verdict::Intact {
            return None;
        }
        let selection = object.select(request.headers());
        let span = selection.span(object.length);
        let content = Content::Whole(body.slice(span.start as usize..span.end as usize));
        Some(Answer {
            response: answer::from_object(object, &selection, content, now),
            outcome: Outcome::local(Source::Memory),
            object: self.line.is_some().then(|| object.clone()),
        })
    }

    fn finish(self, settings: &Settings, answer: Answer) -> Response<Metered> {
        let Self { edge, started, is_head, service, steered, mut line } = self;
        let Answer { mut response, outcome, object } = answer;
        if is_head {
            *response.body_mut() = Content::default();
        }
        let source = outcome.source;
        response.headers_mut().append(CACHE_STATUS, edge.cache_status.of(outcome));
        if let Some(line) = &mut line {
            line.answer(response.status(), source.name(), object.and_then(|it| it.length));
        }
        let tallies = service.map_or(&edge.metrics.unknown, |id| &settings.tallies[id.index()]);
        let tallies = tallies.clone();
        tallies.of(source).requests.inc();
        edge.metrics.response_seconds(source).observe(started.elapsed().as_secs_f64());
        response.map(|content| Metered { content, edge, tallies, source, steered, line })
    }
}

/// A body could change the response without changing the key.
fn is_cacheable(request: &Request<RequestBody>) -> bool {
    matches!(*request.method(), Method::GET | Method::HEAD) && request.body().is_end_stream()
}

async fn at_length(
    edge: &Arc<Edge>,
    settings: &Arc<Settings>,
    service: ServiceId,
    key: &str,
    request: Request<RequestBody>,
) -> Answer {
    let is_cacheable = is_cacheable(&request);
    let (http::request::Parts { method, headers, .. }, body) = request.into_parts();
    if !is_cacheable {
        let reason = if method == Method::GET { Forward::Bypass } else { Forward::Method };
        return Passing { settings, service, method, key, headers }.pass(edge, body, reason).await;
    }
    let asker = if method == Method::HEAD { Asker::Head } else { Asker::Get };
    let want = Arc::new(Want::new(settings.clone(), service, key, headers, asker));
    match resolve(edge, &want).await {
        Ok(answer) => answer,
        Err(Unresolved::Bypass(reason)) => proxy::bypass(edge, &want, reason).await,
        Err(Unresolved::Failed(failure, reason)) => Answer::failed(&failure, reason),
        Err(Unresolved::NotStored) => Answer::error(
            StatusCode::GATEWAY_TIMEOUT,
            "only-if-cached, and no fresh copy is stored",
        ),
    }
}

impl Body for Metered {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let frame = ready!(Pin::new(&mut self.content).poll_frame(cx));
        if let Some(bytes) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            self.tallies.of(self.source).bytes.inc_by(bytes.len() as u64);
            if let Some(steered) = self.steered {
                self.edge.gauge.sent(steered, bytes.len() as u64);
            }
            if let Some(line) = &mut self.line {
                line.sent(bytes.len());
            }
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.content.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.content.size_hint()
    }
}

impl crate::node::http::ResponseBody for Metered {}
