//! A request's way through the edge, a file for each stage. [`Pipeline::client`] has the order.
//!
//! ```text
//! admit ─► rules ─► look up ─► fetch, or pass ─► edit ─► deliver ─► observe
//! ```

mod admit;
mod answer;
mod compress;
mod content;
mod deliver;
mod edit;
mod error_pages;
mod fetch;
mod limiter;
mod links;
mod lookup;
mod metrics;
mod observe;
mod outcome;
mod pass;
mod prefetch;
mod present;
mod retrieve;
mod rules;
mod settings;
mod top;
mod tunnel;
mod upload;
mod visit;

use std::future::ready;
use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::header::ACCEPT_ENCODING;
use http::{Method, Request, Response};

pub use admit::Entrance;
pub use answer::Answer;
pub use content::{Content, Stream};
pub use error_pages::ErrorPages;
pub use fetch::Unanswered;
pub use lookup::Copies;
pub use observe::{Metered, Observer};
pub use retrieve::Retriever;
pub use settings::Settings;

use super::compress::Compressor;
use super::fill::{CacheRequest, Requester};
use super::upstream;
use crate::config::{Config, EdgeId, Name};
use crate::node::http::{Interims, Peer, RequestBody};
use crate::node::{Base, forwarded};
use crate::placement::KeyId;
use crate::routing::target::Target;
use admit::{Admitted, Identified, admit};
use edit::Editor;
use outcome::Forward;
use prefetch::Prefetcher;
use present::Presentation;
use visit::Visit;

pub struct Pipeline {
    settings: ArcSwap<Settings>,
    retriever: Arc<Retriever>,
    editor: Editor,
    pub prefetcher: Arc<Prefetcher>,
    compressor: Compressor,
    observer: Arc<Observer>,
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
        let visit = Visit::of(&settings, &request, client, &target);
        let ruling = rules::judge(
            &settings,
            Some(&self.retriever.limiter),
            &request,
            Some(client.address),
            &mut target,
        );
        let refusal = target.refusal.take();
        let visit = visit.filter(|_| refusal.is_none());
        let (mut admitted, address) = Admitted::new(request, client, target);
        admitted.obey(ruling.as_deref());
        let negotiated = compress::negotiate(&mut admitted);
        let presentation = Presentation::new(&settings, &admitted, address, ruling);
        visit.as_ref().inspect(|visit| self.prefetcher.before(visit, interims));

        let mut at_hand = match refusal {
            Some(refusal) => Some(*refusal),
            None if admitted.is_cacheable() => self.retriever.hit(&admitted.request),
            None => None,
        };
        if let Some(mut answer) = at_hand
            .take_if(|answer| visit.as_ref().is_none_or(|visit| !Editor::applies(visit, answer)))
        {
            visit.inspect(|visit| self.prefetcher.after(visit, &mut answer));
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
        admitted.request.interims =
            at_hand.is_none().then(|| presentation.address.interim_sink(&backend, interims));
        Either::Right(
            async move {
                let mut answer = match at_hand {
                    Some(answer) => answer,
                    None => pipeline.retriever.forward(&settings, admitted).await,
                };
                if let Some(visit) = &visit {
                    answer = Box::pin(pipeline.editor.edit(visit, answer)).await;
                    pipeline.prefetcher.after(visit, &mut answer);
                }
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
        fetch::fetch(&self.retriever.copies, &self.retriever.fills, &Arc::new(request), false)
            .await
            .ok()
    }

    /// Fetches `target` as for a client that sent `request`, and that no rule refuses.
    pub async fn prefetch(
        &self,
        settings: &Settings,
        target: Target<'_>,
        request: Request<()>,
        holder: Option<Name>,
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
        let ruling = rules::judge(settings, None, &request, None, &mut target);
        let (backend, mut headers) = (target.backend, request.into_parts().0.headers);
        if backend.service().stores_plain() {
            headers.remove(ACCEPT_ENCODING);
        }
        let mut request =
            CacheRequest::new(backend, target.key, target.id, Requester::Prefetch, headers);
        request.holder = holder;
        ruling.as_ref().inspect(|ruling| admit::apply(ruling, &mut request));
        if ruling.is_some_and(|ruling| ruling.bypasses_cache) {
            return Ok(pass::bypass(&self.retriever.fills, &request, Forward::Bypass).await);
        }
        self.retriever.fetch_or_pass(request, false).await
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
        Some(self.retriever.copies.has_fresh(&request).await)
    }

    /// Drops this edge's own copy at once, ahead of a purge.
    pub fn forget(&self, id: KeyId) {
        self.retriever.fills.invalidate_one(id);
    }
}

impl Pipeline {
    pub async fn new(
        own: EdgeId,
        retriever: Retriever,
        observer: Arc<Observer>,
        compressor: Compressor,
        upstream_metrics: upstream::Metrics,
        base: &Base,
    ) -> anyhow::Result<Self> {
        let config = base.config.borrow().clone();
        let settings =
            Settings::load(config, own, &observer.metrics, upstream_metrics.clone(), Vec::new());
        let settings = ArcSwap::from_pointee(settings.await?);
        let retriever = Arc::new(retriever);
        let prefetcher = Prefetcher::start(retriever.clone(), base.client.clone(), &base.registry)?;
        let editor = Editor::new(retriever.clone(), &base.registry)?;
        Ok(Self { settings, retriever, editor, prefetcher, compressor, observer, upstream_metrics })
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
