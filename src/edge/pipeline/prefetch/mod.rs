//! Prefetch: guesses from requests and bodies what clients will ask for next.

mod ledger;
mod media;
mod page;
mod runner;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use parking_lot::Mutex;
use prometheus::Registry;

use super::answer::Answer;
use super::retrieve::Retriever;
use super::settings::Settings;
use super::visit::Visit;
use crate::config::{Name, Prefetch};
use crate::content::manifest::Manifest;
use crate::content::predictor::Predictor;
use crate::fleet::Client;
use crate::fleet::prefetch::Ahead;
use crate::node::http::Interims;
use crate::placement::KeyId;
use crate::recent::Recent;
use media::Media;
use page::Pages;
use runner::{Runner, Wanted};

/// A stored page or playlist is read again, to bring back what has expired, after this long.
const REREAD_AFTER: Duration = Duration::from_secs(10);
const MAX_READ: usize = 1 << 14;

pub struct Prefetcher {
    runner: Arc<Runner>,
    media: Arc<Media>,
    pages: Arc<Pages>,
    predictors: Mutex<HashMap<Name, Predictor>>,
    read: Mutex<Recent<KeyId, Instant>>,
    started: Instant,
}

impl Prefetcher {
    pub fn start(
        retriever: Arc<Retriever>,
        client: Client,
        registry: &Registry,
    ) -> prometheus::Result<Arc<Self>> {
        let runner = Runner::start(retriever, client, registry)?;
        let (media, pages) = (Media::new(runner.clone()).into(), Pages::new(runner.clone()).into());
        Ok(Arc::new(Self {
            runner,
            media,
            pages,
            predictors: Mutex::default(),
            read: Recent::new(MAX_READ).into(),
            started: Instant::now(),
        }))
    }

    /// As a request arrives.
    pub fn before(&self, visit: &Visit, interims: &mut Interims) {
        let methods = &visit.service().content.prefetch;
        if methods.is_empty() || visit.method != Method::GET {
            return;
        }
        self.runner.ledger.note_request(visit.id);
        if methods.contains(&Prefetch::Media) {
            self.media.follow(visit);
        }
        if methods.contains(&Prefetch::Page) {
            self.pages.hint(visit, interims);
        }
    }

    /// As its answer leaves.
    pub fn after(&self, visit: &Arc<Visit>, answer: &mut Answer) {
        let (methods, status) = (&visit.service().content.prefetch, answer.response.status());
        if visit.method != Method::GET || !matches!(status.as_u16(), 200 | 206 | 304) {
            return;
        }
        // A prefetch may have begun just after the request arrived, and shared its fill.
        if !methods.is_empty() && answer.outcome.forward.is_some() {
            self.runner.ledger.note_request(visit.id);
        }
        if methods.contains(&Prefetch::Pattern) && answer.object.is_some() {
            self.predict(visit);
        }
        // Players ask for `bytes=0-`.
        let is_whole = status == StatusCode::OK
            || visit.headers.get("range").is_some_and(|range| range == "bytes=0-");
        if methods.contains(&Prefetch::Media) {
            match Manifest::of(&visit.key, answer.response.headers()).filter(|_| is_whole) {
                Some(kind) if self.is_due(visit, answer) => self.media.read(visit, kind, answer),
                Some(_) => {}
                None => self.media.guess(visit, answer),
            }
        }
        if methods.contains(&Prefetch::Page)
            && is_whole
            && page::is_page(answer)
            && self.is_due(visit, answer)
        {
            self.pages.read(visit, answer);
        }
    }

    /// Another edge's guess.
    pub fn obey(&self, settings: Arc<Settings>, order: Ahead) {
        self.runner.obey(settings, order);
    }

    fn predict(&self, visit: &Visit) {
        // A request does not wait its turn to teach it.
        let Some(mut predictors) = self.predictors.try_lock() else { return };
        let predictor = predictors.entry(visit.service().name.clone()).or_default();
        let next = predictor.observe(
            Some(visit.client.address),
            &visit.key,
            self.started.elapsed().as_secs_f64(),
        );
        drop(predictors);
        next.into_iter()
            .for_each(|key| self.runner.want(visit, &Wanted { key, by: None }, Prefetch::Pattern));
    }

    fn is_due(&self, visit: &Visit, answer: &Answer) -> bool {
        let Some(object) = &answer.object else { return true };
        let (id, mut read) = (visit.address.id(object.body_id.0), self.read.lock());
        let is_due = read.get(&id).is_none_or(|at| at.elapsed() >= REREAD_AFTER);
        is_due.then(|| read.insert(id, Instant::now(), 1)).is_some()
    }
}
