//! Observe: counts and logs a client's request, from its arrival to the last byte of its answer.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http::{Method, Request, Response};
use http_body::{Body, Frame, SizeHint};

use super::answer::Answer;
use super::content::Content;
use super::metrics::{Metrics, Tallies};
use super::outcome::{CACHE_STATUS, CacheStatus, Source};
use super::settings::Settings;
use crate::edge::access_log::{AccessLog, Line};
use crate::edge::upstream::Failure;
use crate::node::http::{ResponseBody, Tunnel};
use crate::placement::KeyId;
use crate::placement::load::{Gauge, Steered, Usage};
use crate::routing::target::Target;

pub struct Observer {
    pub access_log: AccessLog,
    pub(super) metrics: Metrics,
    gauge: Gauge,
    cache_status: CacheStatus,
}

/// A request between its arrival and its answer.
pub struct Observation {
    observer: Arc<Observer>,
    started: Instant,
    is_head: bool,
    /// `None` until its service is known.
    tallies: Option<Arc<Tallies>>,
    steered: Option<Steered>,
    line: Option<Line>,
}

/// A response's body, counted as it leaves.
pub struct Metered {
    content: Content,
    observer: Arc<Observer>,
    tallies: Arc<Tallies>,
    source: Source,
    steered: Option<Steered>,
    line: Option<Line>,
}

impl Observer {
    pub fn new(
        edge: &str,
        access_log: AccessLog,
        registry: &prometheus::Registry,
    ) -> prometheus::Result<Self> {
        let (gauge, cache_status) = (Gauge::new(Instant::now()), CacheStatus::new(edge));
        Ok(Self { access_log, metrics: Metrics::new(registry)?, gauge, cache_status })
    }

    pub fn usage(&self) -> Usage {
        self.gauge.usage(Instant::now())
    }

    pub fn hits(&self) -> u64 {
        self.metrics.count(&Source::HITS)
    }

    pub fn misses(&self) -> u64 {
        self.metrics.count(&Source::MISSES)
    }

    pub fn begin<B>(self: &Arc<Self>, request: &Request<B>, client: IpAddr) -> Observation {
        Observation {
            observer: self.clone(),
            started: Instant::now(),
            is_head: request.method() == Method::HEAD,
            tallies: None,
            steered: None,
            line: self.access_log.begin(request, client),
        }
    }
}

impl Observation {
    /// Notes which object the request means.
    pub fn target(&mut self, settings: &Settings, target: &Target, id: KeyId) {
        let steered = settings.services.steered(target, id);
        self.observer.gauge.request(steered);
        self.steered = Some(steered);
        let tallies = self.tallies.insert(settings.tallies[target.service.index()].clone());
        tallies.top.record(&target.key, self.started);
        if let Some(line) = &mut self.line {
            line.object(&settings.config[target.service].name, &target.key);
        }
    }

    pub fn finish(self, answer: Answer) -> Response<Metered> {
        let Self { observer, started, is_head, tallies, steered, mut line } = self;
        let Answer { mut response, outcome, object } = answer;
        if is_head {
            *response.body_mut() = Content::default();
        }
        let source = outcome.source;
        response.headers_mut().append(CACHE_STATUS, observer.cache_status.of(outcome));
        if let Some(line) = &mut line {
            line.answer(response.status(), source.name(), object.and_then(|it| it.length));
        }
        let tallies = tallies.unwrap_or_else(|| observer.metrics.unknown.clone());
        tallies.of(source).requests.inc();
        tallies.of_status(response.status()).inc();
        observer.metrics.response_seconds(source).observe(started.elapsed().as_secs_f64());
        response.map(|content| Metered { content, observer, tallies, source, steered, line })
    }
}

impl ResponseBody for Metered {
    fn is_whole(&self) -> bool {
        matches!(self.content, Content::Whole(_))
    }

    fn can_pause(&self) -> bool {
        self.content.can_pause()
    }

    fn pause(&mut self) {
        self.content.pause();
    }

    fn take_tunnel(&mut self) -> Option<Tunnel> {
        let Content::Tunnel(far_end) = std::mem::take(&mut self.content) else { return None };
        let (observer, tallies, line) =
            (self.observer.clone(), self.tallies.clone(), self.line.take());
        let mut meter = Self { content: Content::default(), observer, tallies, line, ..*self };
        Some(Tunnel { far_end, on_sent: Box::new(move |bytes| meter.count(bytes)) })
    }
}

impl Metered {
    fn count(&mut self, bytes: usize) {
        self.tallies.of(self.source).bytes.inc_by(bytes as u64);
        if let Some(steered) = self.steered {
            self.observer.gauge.sent(steered, bytes as u64);
        }
        if let Some(line) = &mut self.line {
            line.sent(bytes);
        }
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
            self.count(bytes.len());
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
