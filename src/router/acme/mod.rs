//! Obtains and renews certificates by ACME dns-01. Other nodes fetch them from the routers.

mod order;
mod schedule;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Context;
use prometheus::IntCounterVec;
use tokio::time::{sleep, timeout};

use super::shared::Router;
use crate::config::{Acme, Config, Domain, Subject};
use crate::node::metrics;
use schedule::{Backoff, Need};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const ORDER_TIMEOUT: Duration = Duration::from_secs(300);

pub(super) struct Renewer {
    router: Arc<Router>,
    orders: IntCounterVec,
    started: Instant,
    failed: HashMap<Domain, Backoff>,
}

impl Renewer {
    pub fn new(router: Arc<Router>) -> anyhow::Result<Self> {
        let help = "Certificate orders, by result.";
        let orders = metrics::counters(
            &router.base.registry,
            "waypost_acme_orders_total",
            help,
            &["result"],
        )?;
        // A counter that first appears at 1 shows no increase.
        orders.with_label_values(&["failed"]).reset();
        Ok(Self { router, orders, started: Instant::now(), failed: HashMap::new() })
    }

    pub async fn run(mut self) {
        let mut configs = self.router.base.config.subscribe();
        loop {
            let config = configs.borrow_and_update().clone();
            if let Some(acme) = config.acme() {
                for subject in config.acme_subjects() {
                    self.tend(&config, acme, &subject).await;
                }
            }
            tokio::select! {
                () = sleep(LOOK_INTERVAL) => {}
                // The operator may have mended what made the orders fail.
                Ok(()) = configs.changed() => self.failed.clear(),
            }
        }
    }

    async fn tend(&mut self, config: &Config, acme: &Acme, subject: &Subject) {
        let waiting =
            self.failed.get(&subject.name).is_some_and(|backoff| backoff.waits(Instant::now()));
        if waiting || !self.should_order(acme, subject) {
            return;
        }
        // Another router may have ordered it a moment ago.
        self.router.base.certificates.catch_up(config, &self.router.base.client).await;
        if !self.should_order(acme, subject) {
            return;
        }
        let result = self.obtain(acme, subject).await;
        self.router.steering.lock().set_challenges(Vec::new(), Instant::now());
        self.orders.with_label_values(&[if result.is_ok() { "issued" } else { "failed" }]).inc();
        let Err(error) = result else {
            self.failed.remove(&subject.name);
            return;
        };
        let pause = self.failed.entry(subject.name.clone()).or_default().fail(Instant::now());
        let Subject { name, service } = subject;
        let needs = match name == service {
            true => "the zone delegated to the routers".into(),
            false => format!("_acme-challenge.{name} to be a CNAME of _acme-challenge.{service}"),
        };
        let error = format!("{error:#}");
        tracing::error!(
            ?error,
            "no certificate for {name}, which needs {needs}; trying again in {pause:?} or on a reload"
        );
    }

    fn should_order(&self, acme: &Acme, subject: &Subject) -> bool {
        let certificates = &self.router.base.certificates;
        if subject.names().iter().all(|name| certificates.in_files(name)) {
            return false;
        }
        let held = certificates.issued(&subject.name, &acme.directory.to_string());
        let validity = held.map(|held| held.not_before..held.not_after);
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        match schedule::need(validity, now, self.started.elapsed()) {
            Need::None => false,
            Need::Due => self.router.steering.lock().leads(),
            Need::Overdue => true,
        }
    }

    async fn obtain(&self, acme: &Acme, subject: &Subject) -> anyhow::Result<()> {
        let issued = timeout(ORDER_TIMEOUT, order::place(&self.router, acme, subject)).await;
        let issued = [(subject.name.to_string(), issued.context("the CA took too long")??)].into();
        let certificates = self.router.base.certificates.clone();
        tokio::task::spawn_blocking(move || certificates.adopt(issued)).await?
    }
}
