//! Carries prefetches out, within a budget and behind clients' own requests.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderName, HeaderValue};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use prometheus::Registry;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use url::{Position, Url};

use super::ledger::{Account, Ledger};
use crate::config::{Name, Prefetch};
use crate::edge::fill::{CacheRequest, Requester};
use crate::edge::pipeline::fetch::fetch;
use crate::edge::pipeline::retrieve::Retriever;
use crate::edge::pipeline::settings::Settings;
use crate::edge::pipeline::visit::{Subrequest, Visit};
use crate::fleet::Client;
use crate::fleet::prefetch::{AHEAD_PATH, Ahead};
use crate::matching::Rate;
use crate::node::http::Peer;
use crate::placement::KeyId;
use crate::recent::Recent;

/// All that a prefetch takes from its client's request.
const VARIANT_FIELDS: [&str; 5] =
    ["accept-encoding", "accept-language", "host", "origin", "user-agent"];
const MAX_AT_ONCE: usize = 64;
const MAX_QUEUED: usize = 1024;
const QUEUED_FOR: Duration = Duration::from_secs(5);
const DONE_WITHIN: Duration = Duration::from_secs(60);
/// Of a longer body, only the start is fetched.
const MAX_BYTES: u64 = 32 << 20;
/// With this many clients waiting for a service's upstreams, nothing is prefetched for it.
const YIELDS_AT: usize = 256;
/// A key is considered once in this time.
const ONCE_IN: Duration = Duration::from_secs(5);
const MAX_CONSIDERED: usize = 1 << 16;

pub struct Runner {
    pub ledger: Ledger,
    retriever: Arc<Retriever>,
    client: Client,
    considered: Mutex<Recent<KeyId, Instant>>,
    /// For each service, as [`Rate::spend`] keeps it.
    rested: Mutex<HashMap<Name, Duration>>,
    started: Instant,
    places: Arc<Semaphore>,
    turns: Semaphore,
}

#[derive(Clone)]
pub struct Wanted {
    pub key: Arc<str>,
    /// What routers will hash to choose its edge. `None` if the client will come back to this one.
    pub by: Option<KeyId>,
}

impl Wanted {
    /// `None` if it is outside the service.
    pub fn of(visit: &Visit, url: &Url) -> Option<Self> {
        let (services, host) =
            (&visit.settings.services, &url[Position::BeforeHost..Position::AfterPort]);
        let target = services
            .find(host, &url[Position::BeforePath..Position::AfterQuery])
            .filter(|it| it.service == visit.service)?;
        let is_here = visit.address.host().is_some_and(|own| own.eq_ignore_ascii_case(host));
        let by = (!is_here)
            .then(|| services.steered(&target, services.key_id(target.service, &target.key)).key());
        Some(Self { key: target.key.into(), by })
    }
}

impl Runner {
    pub fn start(
        retriever: Arc<Retriever>,
        client: Client,
        registry: &Registry,
    ) -> prometheus::Result<Arc<Self>> {
        let runner = Arc::new(Self {
            ledger: Ledger::new(registry)?,
            retriever,
            client,
            considered: Recent::new(MAX_CONSIDERED).into(),
            rested: Mutex::default(),
            started: Instant::now(),
            places: Semaphore::new(MAX_QUEUED).into(),
            turns: Semaphore::new(MAX_AT_ONCE),
        });
        tokio::spawn(close_accounts(Arc::downgrade(&runner)));
        Ok(runner)
    }

    pub fn want(self: &Arc<Self>, visit: &Visit, wanted: &Wanted, method: Prefetch) {
        let (settings, service) = (visit.settings.clone(), visit.service());
        if !self.is_new(settings.services.key_id(visit.service, &wanted.key)) {
            return;
        }
        let field =
            |name: &&str| Some((name.to_string(), visit.headers.get(*name)?.to_str().ok()?.into()));
        let fields = VARIANT_FIELDS.iter().filter_map(field).collect();
        let order = Ahead {
            service: service.name.to_string(),
            key: wanted.key.to_string(),
            method,
            client: visit.client.address,
            fields,
        };
        let (tree, unavailable) = (
            &settings.backends[visit.service.index()].tree,
            self.retriever.copies.purges.unavailable(),
        );
        let home = wanted.by.and_then(|by| {
            tree.homes(by).find(|&id| !unavailable.contains(&*settings.config[id].name))
        });
        let Some(home) = home.filter(|&home| home != tree.own) else {
            return self.obey(settings, order);
        };
        let (Ok(place), runner) = (self.places.clone().try_acquire_owned(), self.clone()) else {
            return;
        };
        tokio::spawn(async move {
            let sent = runner
                .client
                .call::<()>(settings.config[home].peer_address(), AHEAD_PATH, &order, QUEUED_FOR)
                .await;
            drop(place);
            if sent.is_err() {
                runner.obey(settings, order);
            }
        });
    }

    pub fn obey(self: &Arc<Self>, settings: Arc<Settings>, order: Ahead) {
        let Some(service) = settings.config.service_named(&order.service) else { return };
        let field = |(name, value): (String, String)| {
            Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?))
        };
        let mut headers: HeaderMap = order.fields.into_iter().filter_map(field).collect();
        headers.insert("sec-purpose", HeaderValue::from_static("prefetch"));
        let (client, id) = (
            Peer { address: order.client, tls: true },
            settings.services.key_id(service, &order.key),
        );
        let Some(Subrequest { admitted, .. }) =
            Subrequest::new(&settings, service, &order.key, headers, client, None)
        else {
            return;
        };
        if admitted.bypasses_cache || self.retriever.fills.history().is_unshared(&admitted.request)
        {
            return;
        }
        let (mut request, runner) = (admitted.request, self.clone());
        request.requester = Requester::Prefetch;
        let account = Account { service: request.service().name.clone(), method: order.method };
        let Ok(place) = self.places.clone().try_acquire_owned() else {
            return self.ledger.count(&account, "yielded", None);
        };
        tokio::spawn(async move {
            if let Err(result) = runner.run(id, request, &account).await {
                runner.ledger.count(&account, result, None);
            }
            drop(place);
        });
    }

    /// The error says why it was not begun.
    async fn run(
        &self,
        id: KeyId,
        request: CacheRequest,
        account: &Account,
    ) -> Result<(), &'static str> {
        let Retriever { copies, fills, waiting, .. } = &*self.retriever;
        if fills.is_filling(request.id) || copies.is_fresh(&request).await {
            return Ok(());
        }
        let (_turn, origin) = (
            timeout(QUEUED_FOR, self.turns.acquire()).await.or(Err("yielded"))?,
            &request.backend.origin,
        );
        if waiting.of(&account.service) >= YIELDS_AT || origin.is_stalled() || origin.is_down() {
            return Err("yielded");
        }
        self.spend(&account.service, request.service().content.prefetch_budget)
            .ok_or("over_budget")?;
        self.ledger.open(id, account.clone(), Instant::now());
        let transfer = async {
            let answer = fetch(copies, fills, &Arc::new(request), false)
                .await
                .ok()
                .filter(|it| it.object.is_some())?;
            let (mut body, mut bytes) = (answer.response.into_body(), 0);
            while bytes < MAX_BYTES
                && let Some(frame) = body.frame().await
            {
                bytes += frame.ok()?.data_ref().map_or(0, |data| data.len() as u64);
            }
            Some(bytes)
        };
        self.ledger.note_end(id, account, timeout(DONE_WITHIN, transfer).await.ok().flatten());
        Ok(())
    }

    fn is_new(&self, id: KeyId) -> bool {
        let mut considered = self.considered.lock();
        let is_new = considered.get(&id).is_none_or(|at| at.elapsed() >= ONCE_IN);
        is_new.then(|| considered.insert(id, Instant::now(), 1)).is_some()
    }

    fn spend(&self, service: &Name, requests: u32) -> Option<()> {
        let mut all = self.rested.lock();
        let rested = all.entry(service.clone()).or_default();
        *rested = Rate { requests, per: Duration::from_secs(1) }
            .spend(*rested, self.started.elapsed())
            .ok()?;
        Some(())
    }
}

async fn close_accounts(runner: Weak<Runner>) {
    while runner.upgrade().map(|runner| runner.ledger.close_old(Instant::now())).is_some() {
        tokio::time::sleep(Duration::from_secs(10)).await;
    }
}
