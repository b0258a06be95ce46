//! A request's way through the edge, a file for each stage. [`Pipeline::client`] has the order.
//!
//! ```text
//! admit ─► look up ─► fetch, or pass ─► deliver ─► observe
//! ```

mod admit;
mod answer;
mod content;
mod deliver;
mod fetch;
mod links;
mod lookup;
mod metrics;
mod observe;
mod outcome;
mod pass;
mod settings;
mod upload;

use std::future::ready;
use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::{Request, Response, StatusCode};

pub use answer::Answer;
pub use content::Content;
pub use fetch::Unanswered;
pub use lookup::Copies;
pub use observe::{Metered, Observer};
pub use settings::Settings;

use super::fill::{CacheRequest, Fills};
use super::object::Reach;
use super::shares::Shares;
use super::upstream::{self, Failure};
use crate::config::{Config, EdgeId};
use crate::node::forwarded;
use crate::node::http::{Interims, Peer, RequestBody};
use admit::{Admitted, admit};
use lookup::Lookup;
use outcome::{Forward, Outcome};

pub struct Pipeline {
    settings: ArcSwap<Settings>,
    copies: Copies,
    fills: Fills,
    observer: Arc<Observer>,
    /// The clients that wait for a response's head.
    waiting: Shares,
    upstream_metrics: upstream::Metrics,
}

impl Pipeline {
    /// A client's request. A hit in memory passes the same stages as any other, without waiting.
    pub fn client(
        self: &Arc<Self>,
        request: Request<RequestBody>,
        peer: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<Metered>> + use<> {
        let settings = self.settings.load();
        let client =
            forwarded::client(peer, request.headers(), &settings.config.routing.trusted_proxies);
        let mut observation = self.observer.begin(&request, client.address);
        let (mut admitted, address) = match admit(&settings, request, client, &mut observation) {
            Ok(admitted) => admitted,
            Err(refusal) => return Either::Left(ready(observation.finish(*refusal))),
        };
        if admitted.is_cacheable()
            && let Some(mut answer) = self.hit(&admitted.request)
        {
            address.map_links(admitted.request.service(), answer.response.headers_mut());
            return Either::Left(ready(observation.finish(answer)));
        }
        let (pipeline, settings) = (self.clone(), arc_swap::Guard::into_inner(settings));
        let backend = admitted.request.backend.clone();
        admitted.request.interims = Some(address.interim_sink(&backend, interims));
        Either::Right(Box::pin(async move {
            let mut answer = pipeline.forward(&settings, admitted).await;
            address.map_links(backend.service(), answer.response.headers_mut());
            observation.finish(answer)
        }))
    }

    /// Another edge's request, which is answered from the store or a fill, or not at all.
    pub async fn peer(&self, request: CacheRequest) -> Option<Answer> {
        fetch::fetch(&self.copies, &self.fills, &Arc::new(request), false).await.ok()
    }

    pub async fn prefetch(&self, request: CacheRequest) -> Result<Answer, Unanswered> {
        self.fetch_or_pass(request, false).await
    }

    async fn fetch_or_pass(
        &self,
        request: CacheRequest,
        crowded: bool,
    ) -> Result<Answer, Unanswered> {
        let request = Arc::new(request);
        match fetch::fetch(&self.copies, &self.fills, &request, crowded).await {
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
        if admitted.request.backend.has_seen(&admitted.request.received) {
            let reason = "the service's origin leads back to this CDN";
            return Answer::error(StatusCode::LOOP_DETECTED, reason);
        }
        // Clients of one hung origin must not take the connections that other services need.
        let (backend, bound) = (&admitted.request.backend, settings.config.limits.connections);
        let name = &backend.service().name;
        let crowded = !self.waiting.has_room(name, bound) && backend.origin.health.is_stalled();
        let _waiting = self.waiting.take(name);
        if !admitted.is_cacheable() {
            if crowded {
                return Answer::failed(&Failure::Crowded, Forward::Method);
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
        upstream_metrics: upstream::Metrics,
    ) -> anyhow::Result<Self> {
        let settings =
            Settings::load(config, own, &observer.metrics, upstream_metrics.clone(), Vec::new());
        let settings = ArcSwap::from_pointee(settings.await?);
        Ok(Self { settings, copies, fills, observer, waiting: Shares::default(), upstream_metrics })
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
