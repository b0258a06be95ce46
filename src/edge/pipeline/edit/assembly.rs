//! Fetches a page's fragments side by side, each as its client would, and gives them in order.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::future::{BoxFuture, Either, ready};
use futures_util::stream::{BoxStream, FuturesOrdered};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use http::HeaderMap;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, Registry};
use tokio::sync::{Notify, Semaphore};
use url::{Position, Url};

use super::sharing::Sharing;
use crate::caching::compression::decoded;
use crate::content::esi::{self, Expansion, Include, Piece, Template};
use crate::edge::pipeline::answer::Answer;
use crate::edge::pipeline::retrieve::Retriever;
use crate::edge::pipeline::visit::{Subrequest, Visit};
use crate::edge::upstream::Failure;
use crate::node::metrics::counters;
use crate::recent::Recent;

const MAX_DEPTH: usize = 5;
const MAX_INCLUDES: usize = 256;
const MAX_AT_ONCE: usize = 32;
/// Of a template or a fragment, and of all those of a page.
const MAX_PART_BYTES: usize = 4 << 20;
const MAX_PAGE_BYTES: usize = 16 << 20;
const KEPT_TEMPLATE_BYTES: usize = 32 << 20;

pub struct Assembler {
    retriever: Arc<Retriever>,
    /// By the identity of their bytes.
    templates: Mutex<Recent<u64, Arc<Template>>>,
    failures: IntCounterVec,
}

/// One page for one client.
pub struct Page {
    assembler: Arc<Assembler>,
    visit: Arc<Visit>,
    sharing: Mutex<Sharing>,
    became_private: Notify,
    includes: AtomicUsize,
    bytes: AtomicUsize,
    turns: Semaphore,
}

pub fn is_template(response: &HeaderMap) -> bool {
    response
        .get_all("surrogate-control")
        .iter()
        .any(|line| line.as_bytes().windows(7).any(|word| word.eq_ignore_ascii_case(b"ESI/1.0")))
}

fn failure(reason: impl ToString) -> Failure {
    Failure::Assembly(reason.to_string().into())
}

impl Assembler {
    pub fn new(retriever: Arc<Retriever>, registry: &Registry) -> prometheus::Result<Self> {
        let help = "Templates that could not be read, and includes that could not be had.";
        let failures =
            counters(registry, "waypost_esi_failures_total", help, &["service", "part"])?;
        Ok(Self { retriever, templates: Recent::new(KEPT_TEMPLATE_BYTES).into(), failures })
    }
}

impl Page {
    pub fn new(assembler: Arc<Assembler>, visit: Arc<Visit>) -> Arc<Self> {
        let (sharing, turns) = (Sharing::UNLIMITED.into(), Semaphore::new(MAX_AT_ONCE));
        Arc::new(Self {
            assembler,
            visit,
            sharing,
            became_private: Notify::new(),
            includes: 0.into(),
            bytes: 0.into(),
            turns,
        })
    }

    pub fn sharing(&self) -> Sharing {
        *self.sharing.lock()
    }

    pub fn limit(&self, sharing: Sharing) {
        let mut known = self.sharing.lock();
        *known = sharing.min(*known);
        if sharing == Sharing::Private {
            self.became_private.notify_one();
        }
    }

    pub async fn until_private(&self) {
        self.became_private.notified().await;
    }

    /// Takes the template's body.
    pub async fn begin(
        self: &Arc<Self>,
        template: &mut Answer,
    ) -> Result<BoxStream<'static, Result<Bytes, Failure>>, Failure> {
        let pieces = async {
            let text = self.read(template).await?;
            self.expand(template, &text)
        };
        let pieces =
            pieces.await.inspect_err(|failure| self.note("template", &self.visit.key, failure))?;
        Ok(self.render(pieces, self.visit.key.clone().into(), 0).boxed())
    }

    async fn read(&self, part: &mut Answer) -> Result<Bytes, Failure> {
        self.limit(Sharing::of(part));
        let body = std::mem::take(part.response.body_mut()).within(MAX_PART_BYTES).await?;
        let body = body.and_then(|body| decoded(part.response.headers(), body, MAX_PART_BYTES));
        let body =
            body.ok_or_else(|| failure("a part of it is over 4 MiB, or cannot be decoded"))?;
        self.spend(body.len()).map(|_| body)
    }

    /// Returns the bytes that are left.
    fn spend(&self, bytes: usize) -> Result<usize, Failure> {
        MAX_PAGE_BYTES
            .checked_sub(self.bytes.fetch_add(bytes, Relaxed) + bytes)
            .ok_or_else(|| failure("it is over 16 MiB"))
    }

    fn expand(&self, part: &Answer, text: &Bytes) -> Result<Vec<Piece>, Failure> {
        let (templates, id) =
            (&self.assembler.templates, part.object.as_ref().map(|object| object.body_id.0));
        let known = id.and_then(|id| templates.lock().get(&id).cloned());
        let template = known.map_or_else(
            || {
                let template = Arc::new(esi::parse(text).map_err(failure)?);
                id.inspect(|&id| {
                    templates.lock().insert(id, template.clone(), 2 * text.len() + 1024)
                });
                Ok::<_, Failure>(template)
            },
            Ok,
        )?;
        if template.is_personal {
            self.limit(Sharing::Private);
        }
        let (Visit { address, headers, .. }, room) = (&*self.visit, self.spend(0)?);
        let request = esi::Request {
            host: address.host().unwrap_or_default(),
            query: address.query(),
            headers,
        };
        let mut expansion = Expansion { request, room };
        let pieces = template
            .expand(&mut expansion)
            .ok_or_else(|| failure("its variables come to over 16 MiB"))?;
        self.spend(room - expansion.room).map(|_| pieces)
    }

    /// `base` is the key of the template that they are from.
    fn render(
        self: &Arc<Self>,
        pieces: Vec<Piece>,
        base: Arc<str>,
        depth: usize,
    ) -> FuturesOrdered<impl Future<Output = Result<Bytes, Failure>> + Send + use<>> {
        let start = |piece| match piece {
            Piece::Text(text) => Either::Left(ready(Ok(text))),
            other => Either::Right(self.clone().whole(other, base.clone(), depth)),
        };
        pieces.into_iter().map(start).collect()
    }

    async fn joined(
        self: &Arc<Self>,
        pieces: Vec<Piece>,
        base: Arc<str>,
        depth: usize,
    ) -> Result<Bytes, Failure> {
        Ok(self.render(pieces, base, depth).try_collect::<Vec<_>>().await?.concat().into())
    }

    fn whole(
        self: Arc<Self>,
        piece: Piece,
        base: Arc<str>,
        depth: usize,
    ) -> BoxFuture<'static, Result<Bytes, Failure>> {
        async move {
            match piece {
                Piece::Text(text) => Ok(text),
                Piece::Try { attempt, except } => {
                    match self.joined(attempt, base.clone(), depth).await {
                        Err(_) => self.joined(except, base, depth).await,
                        done => done,
                    }
                }
                Piece::Include(Include { urls, may_fail }) => {
                    for url in &urls {
                        match self.include(url, &base, depth + 1).await {
                            Err(failure) => self.note("include", url, &failure),
                            done => return done,
                        }
                    }
                    may_fail.then(Bytes::new).ok_or_else(|| failure("an include failed"))
                }
            }
        }
        .boxed()
    }

    async fn include(
        self: &Arc<Self>,
        url: &str,
        base: &str,
        depth: usize,
    ) -> Result<Bytes, Failure> {
        if depth > MAX_DEPTH || self.includes.fetch_add(1, Relaxed) >= MAX_INCLUDES {
            return Err(failure("it has over 256 includes, or they are over 5 deep"));
        }
        let (retriever, key) = (
            &self.assembler.retriever,
            self.key_of(url, base).ok_or_else(|| failure("it is outside the service"))?,
        );
        let Subrequest { admitted, is_personal } = self
            .visit
            .also(&key, Some(&retriever.limiter))
            .ok_or_else(|| failure("a rule refuses it"))?;
        if is_personal
            || admitted.bypasses_cache
            || retriever.fills.history().is_unshared(&admitted.request)
        {
            self.limit(Sharing::Private);
        }
        let turn = self.turns.acquire().await;
        let mut part =
            match admitted.is_cacheable().then(|| retriever.hit(&admitted.request)).flatten() {
                Some(hit) => hit,
                None => Box::pin(retriever.forward(&self.visit.settings, admitted)).await,
            };
        if !part.response.status().is_success() {
            return Err(Failure::Status(part.response.status()));
        }
        let text = self.read(&mut part).await?;
        drop(turn);
        match is_template(part.response.headers()) {
            true => self.joined(self.expand(&part, &text)?, key.into(), depth).await,
            false => Ok(text),
        }
    }

    /// A template may name an object as clients do, or as the origin does.
    fn key_of(&self, reference: &str, base: &str) -> Option<String> {
        let (service, services) = (self.visit.service(), &self.visit.settings.services);
        let url = Url::parse(&format!("http://own.invalid{base}")).ok()?.join(reference).ok()?;
        let (host, path) = (
            &url[Position::BeforeHost..Position::AfterPort],
            &url[Position::BeforePath..Position::AfterQuery],
        );
        let names = [
            Some(&service.origin.authority),
            service.origin_host.as_ref().map(|it| &it.0),
            service.public_url.as_ref().map(|it| &it.authority),
        ];
        let target = if host == "own.invalid"
            || names.into_iter().flatten().any(|name| name == host)
        {
            let inside = path
                .strip_prefix(&service.origin.base_path)
                .filter(|rest| rest.starts_with('/') && reference.contains('/'));
            services.find(&self.visit.settings.config.domain_of(service), inside.unwrap_or(path))
        } else {
            services.find(host, path).filter(|_| {
                services.find(host, "/").is_some() || Some(host) == self.visit.address.host()
            })
        };
        target.filter(|it| it.service == self.visit.service).map(|it| it.key.into())
    }

    /// A page with a hole in it is not worth keeping, and the hole may be this client's alone.
    fn note(&self, part: &str, url: &str, failure: &Failure) {
        self.limit(Sharing::Private);
        self.assembler.failures.with_label_values(&[&*self.visit.service().name, part]).inc();
        tracing::debug!("ESI {part} {:?}: {failure}", url.split('?').next().unwrap_or_default());
    }
}
