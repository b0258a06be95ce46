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
mod lookup;
mod metrics;
mod observe;
mod outcome;
mod pass;
mod settings;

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
use super::upstream;
use crate::config::{Config, EdgeId};
use crate::node::forwarded;
use crate::node::http::{Peer, RequestBody};
use admit::{Admitted, admit};
use lookup::Lookup;
use outcome::Outcome;

pub struct Pipeline {
    settings: ArcSwap<Settings>,
    copies: Copies,
    fills: Fills,
    observer: Arc<Observer>,
    upstream_metrics: upstream::Metrics,
}

impl Pipeline {
    /// A client's request. A hit in memory passes the same stages as any other, without waiting.
    pub fn client(
        self: &Arc<Self>,
        request: Request<RequestBody>,
        peer: Peer,
    ) -> impl Future<Output = Response<Metered>> + use<> {
        let settings = self.settings.load();
        let client =
            forwarded::client(peer, request.headers(), &settings.config.routing.trusted_proxies);
        let mut observation = self.observer.begin(&request, client.address);
        let admitted = match admit(&settings, request, client.address, &mut observation) {
            Ok(admitted) => admitted,
            Err(refusal) => return Either::Left(ready(observation.finish(*refusal))),
        };
        if admitted.is_cacheable()
            && let Some(answer) = self.hit(&admitted.request)
        {
            return Either::Left(ready(observation.finish(answer)));
        }
        let (pipeline, settings) = (self.clone(), arc_swap::Guard::into_inner(settings));
        Either::Right(Box::pin(async move {
            observation.finish(pipeline.forward(&settings, admitted).await)
        }))
    }

    /// Answers from the store or a fill. It never passes the request on as it is.
    pub async fn fetch(&self, request: &Arc<CacheRequest>) -> Result<Answer, Unanswered> {
        fetch::fetch(&self.copies, &self.fills, request).await
    }

    /// The same, but what the cache cannot help with goes to the origin.
    pub async fn fetch_or_pass(&self, request: &Arc<CacheRequest>) -> Result<Answer, Unanswered> {
        match self.fetch(request).await {
            Err(Unanswered::Bypass(reason)) => Ok(pass::bypass(&self.fills, request, reason).await),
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
        if !admitted.is_cacheable() {
            return pass::pass(&self.fills, &settings.services, admitted).await;
        }
        match self.fetch_or_pass(&Arc::new(admitted.request)).await {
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
        Ok(Self { settings, copies, fills, observer, upstream_metrics })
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
