//! A request's way through the edge, a file for each stage. [`Pipeline::client`] has the order.
//!
//! ```text
//! admit ─► rules ─► look up ─► fetch, or pass ─► deliver ─► observe
//! ```

mod admit;
mod answer;
mod compress;
mod content;
mod deliver;
mod error_pages;
mod fetch;
mod limiter;
mod links;
mod lookup;
mod metrics;
mod observe;
mod outcome;
mod pass;
mod present;
mod rules;
mod settings;
mod top;
mod tunnel;
mod upload;

use std::future::ready;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::header::{ACCEPT_ENCODING, ALLOW};
use http::{HeaderValue, Method, Request, Response, StatusCode};

pub use admit::Entrance;
pub use answer::Answer;
pub use content::Content;
pub use error_pages::ErrorPages;
pub use fetch::Unanswered;
pub use lookup::Copies;
pub use observe::{Metered, Observer};
pub use settings::Settings;

use super::compress::Compressor;
use super::fill::{CacheRequest, Fills, Requester};
use super::object::Reach;
use super::shares::Shares;
use super::upstream::{self, Failure};
use crate::config::{Config, EdgeId};
use crate::node::forwarded;
use crate::node::http::{Interims, Peer, RequestBody};
use crate::placement::KeyId;
use crate::routing::target::Target;
use admit::{Admitted, Identified, admit};
use limiter::Limiter;
use lookup::Lookup;
use outcome::{Forward, Outcome};
use present::Presentation;

pub struct Pipeline {
    settings: ArcSwap<Settings>,
    copies: Copies,
    fills: Fills,
    observer: Arc<Observer>,
    compressor: Compressor,
    limiter: Limiter,
    /// The clients that wait for a response's head.
    waiting: Shares,
    upstream_metrics: upstream::Metrics,
}

impl Pipeline {
    /// A client's request. A hit in memory passes the same stages as any other, without waiting.
    pub fn client(
        self: &Arc<Self>,
        entrance: Entrance,
        request: Request<RequestBody>,
        peer: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<Metered>> + Unpin + use<> {
        let settings = self.settings.load();
        // No field of a request opens the forward proxy to its sender.
        let trusted = if entrance == Entrance::Services {
            &settings.config.routing.trusted_proxies[..]
        } else {
            &[]
        };
        let client = forwarded::client(peer, request.headers(), trusted);
        let mut observation = self.observer.begin(&request, client.address);
        let mut target = match admit(entrance, &settings, &request, client, &mut observation) {
            Ok(target) => target,
            Err(refusal) => return Either::Left(ready(observation.finish(*refusal))),
        };
        let ruling =
            rules::judge(&settings, &self.limiter, &request, Some(client.address), &mut target);
        let refusal = target.refusal.take();
        let (mut admitted, address) = Admitted::new(request, client, target);
        if let Some(ruling) = &ruling {
            rules::apply(ruling, &mut admitted.request);
            admitted.bypasses_cache = ruling.bypasses_cache;
        }
        admitted.drop_unsent_credentials();
        let negotiated = compress::negotiate(&mut admitted);
        let presentation = Presentation::new(&settings, &admitted, address, ruling);

        let at_hand = match refusal {
            Some(refusal) => Some(*refusal),
            None if admitted.is_cacheable() => self.hit(&admitted.request),
            None => None,
        };
        if let Some(mut answer) = at_hand {
            presentation.apply(&settings, &admitted.request.backend, &mut answer);
            let Some((negotiated, coding)) =
                negotiated.and_then(|it| Some((it, it.begin(&self.compressor, &mut answer)?)))
            else {
                return Either::Left(ready(observation.finish(answer)));
            };
            let pipeline = self.clone();
            return Either::Right(
                async move {
                    negotiated.finish(&pipeline.compressor, coding, &mut answer).await;
                    observation.finish(answer)
                }
                .boxed(),
            );
        }

        let (pipeline, settings) = (self.clone(), arc_swap::Guard::into_inner(settings));
        let backend = admitted.request.backend.clone();
        admitted.request.interims = Some(presentation.address.interim_sink(&backend, interims));
        Either::Right(
            async move {
                let mut answer = pipeline.forward(&settings, admitted).await;
                presentation.apply(&settings, &backend, &mut answer);
                if let Some(negotiated) = negotiated
                    && let Some(coding) = negotiated.begin(&pipeline.compressor, &mut answer)
                {
                    negotiated.finish(&pipeline.compressor, coding, &mut answer).await;
                }
                observation.finish(answer)
            }
            .boxed(),
        )
    }

    /// Another edge's request, which is answered from the store or a fill, or not at all.
    pub async fn peer(&self, request: CacheRequest) -> Option<Answer> {
        fetch::fetch(&self.copies, &self.fills, &Arc::new(request), false).await.ok()
    }

    /// Fetches `target` as for a client that sent `request`, and that no rule refuses.
    pub async fn prefetch(
        &self,
        settings: &Settings,
        target: Target<'_>,
        request: Request<()>,
    ) -> Result<Answer, Unanswered> {
        let (service, id) = (target.service, settings.services.key_id(target.service, &target.key));
        let backend = settings.backends[service.index()].clone();
        let mut target = Identified {
            service,
            backend,
            key: target.key.into(),
            id,
            prefix_len: 0,
            refusal: None,
        };
        let ruling = rules::judge(settings, &self.limiter, &request, None, &mut target);
        let (backend, mut headers) = (target.backend, request.into_parts().0.headers);
        if !backend.service().compress.is_empty() {
            headers.remove(ACCEPT_ENCODING);
        }
        let mut request =
            CacheRequest::new(backend, target.key, target.id, Requester::Prefetch, headers);
        ruling.as_ref().inspect(|ruling| rules::apply(ruling, &mut request));
        if ruling.is_some_and(|ruling| ruling.bypasses_cache) {
            return Ok(pass::bypass(&self.fills, &request, Forward::Bypass).await);
        }
        self.fetch_or_pass(request, false).await
    }

    /// Whether the forward proxy has a fresh copy of `url`, in any variant.
    pub async fn holds(&self, url: &str) -> Option<bool> {
        let settings = self.settings();
        let target = settings.services.of_proxied(&Method::GET, &url.parse().ok()?).ok()?;
        let id = settings.services.key_id(target.service, &target.key);
        let backend = settings.backends[target.service.index()].clone();
        let request = CacheRequest::new(
            backend,
            target.key.into(),
            id,
            Requester::Prefetch,
            Default::default(),
        );
        Some(self.copies.has_fresh(&request).await)
    }

    /// Drops this edge's own copy at once, ahead of a purge.
    pub fn forget(&self, id: KeyId) {
        self.fills.invalidate_one(id);
    }

    async fn fetch_or_pass(
        &self,
        request: CacheRequest,
        crowded: bool,
    ) -> Result<Answer, Unanswered> {
        let request = Arc::new(request);
        match fetch::fetch(&self.copies, &self.fills, &request, crowded).await {
            Err(Unanswered::Bypass(_)) if request.directives().only_if_cached => {
                Err(Unanswered::NotStored)
            }
            Err(Unanswered::Bypass(reason)) => {
                Ok(pass::bypass(&self.fills, &request, reason).await)
            }
            result => result,
        }
    }

    fn hit(&self, request: &CacheRequest) -> Option<Answer> {
        let Lookup::Fresh(stored) = self.copies.look_up(request, Reach::Memory).now_or_never()?
        else {
            return None;
        };
        deliver::at_hand(request, &stored.object, Outcome::local(stored.tier.into()))
    }

    async fn forward(&self, settings: &Settings, admitted: Admitted) -> Answer {
        // A request that goes no further cannot go round.
        if admitted.request.backend.has_seen(&admitted.request.received)
            && !(admitted.is_cacheable() && admitted.request.directives().only_if_cached)
        {
            let reason = if admitted.request.service().is_web() {
                "this request has been through this proxy before"
            } else {
                "the service's origin leads back to this CDN"
            };
            return Answer::error(StatusCode::LOOP_DETECTED, reason);
        }
        if let Some(status) =
            admitted.request.backend.origin.refusal(&admitted.method, &admitted.request.key)
        {
            let refusal = Answer::by_rule(status, status.canonical_reason().unwrap_or_default());
            return refusal.with(ALLOW, HeaderValue::from_static("GET, HEAD, OPTIONS"));
        }
        // Clients of one hung origin must not take the connections that other services need.
        let (backend, bound) = (&admitted.request.backend, settings.config.limits.connections);
        let name = &backend.service().name;
        let crowded = !self.waiting.has_room(name, bound) && backend.origin.is_stalled();
        let _waiting = self.waiting.take(name);
        if !admitted.is_cacheable() {
            if crowded {
                return Answer::failed(&Failure::Crowded, Forward::Method);
            }
            if admitted.method == Method::CONNECT {
                return tunnel::connect(&admitted.request.backend).await;
            }
            return pass::pass(&self.fills, &settings.services, admitted).await;
        }
        match self.fetch_or_pass(admitted.request, crowded).await {
            Ok(answer) => answer,
            Err(Unanswered::Failed(failure, reason)) => Answer::failed(&failure, reason),
            Err(_) => {
                let reason = "only-if-cached, and no fresh copy is stored";
                Answer::error(StatusCode::GATEWAY_TIMEOUT, reason)
            }
        }
    }
}

impl Pipeline {
    pub async fn new(
        config: Arc<Config>,
        own: EdgeId,
        copies: Copies,
        fills: Fills,
        observer: Arc<Observer>,
        compressor: Compressor,
        upstream_metrics: upstream::Metrics,
    ) -> anyhow::Result<Self> {
        let settings =
            Settings::load(config, own, &observer.metrics, upstream_metrics.clone(), Vec::new());
        let settings = ArcSwap::from_pointee(settings.await?);
        Ok(Self {
            settings,
            copies,
            fills,
            observer,
            compressor,
            limiter: Limiter::new(Instant::now()),
            waiting: Shares::default(),
            upstream_metrics,
        })
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.load_full()
    }

    /// Puts `config` in force, or on an error changes nothing.
    pub async fn reload(&self, config: Arc<Config>, own: EdgeId) -> anyhow::Result<()> {
        let (metrics, old) = (self.upstream_metrics.clone(), self.settings().backends.clone());
        let new = Settings::load(config, own, &self.observer.metrics, metrics, old).await?;
        self.observer.access_log.reopen(new.config[own].access_log.as_ref())?;
        self.settings.store(Arc::new(new));
        Ok(())
    }
}
