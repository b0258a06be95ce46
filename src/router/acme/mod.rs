//! Obtains and renews certificates by ACME dns-01. Other nodes fetch them from the routers.

mod ca;
mod order;
mod schedule;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Context;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use instant_acme::Account;
use parking_lot::Mutex;
use prometheus::IntCounterVec;
use tokio::sync::OnceCell;
use tokio::time::{sleep, timeout};

use super::gossip::Challenge;
use super::shared::Router;
use crate::config::{Acme, Config, Domain, Subject};
use crate::node::metrics;
use ca::{ASK_AGAIN, Ca, Pause};
use schedule::{Backoff, Need, RETRIES};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const ORDER_TIMEOUT: Duration = Duration::from_secs(300);
const ADVICE_TIMEOUT: Duration = Duration::from_secs(30);
/// Their challenges may all be at one name, and CAs take no answer over 4 kB.
const AT_ONCE: usize = 16;

pub(super) struct Renewer {
    router: Arc<Router>,
    orders: IntCounterVec,
    started: Instant,
    failed: HashMap<Domain, Backoff>,
    /// As [`RETRIES`] keeps it: for what is in use, and for customers' new names.
    rested: [Duration; 2],
    /// By subject.
    advice: HashMap<Domain, Advice>,
    /// The subjects that an order or a question is under way for.
    busy: HashSet<Domain>,
    challenges: Arc<Mutex<BTreeMap<Domain, Vec<Challenge>>>>,
    account: Arc<OnceCell<Account>>,
    pause: Pause,
}

/// What the CA has said of renewing one certificate.
struct Advice {
    certificate: String,
    /// Unix seconds, somewhere in its window.
    renew_at: Option<i64>,
    until: Instant,
}

enum Done {
    Ordered(anyhow::Result<()>),
    Advised(Advice),
}

type Work = FuturesUnordered<BoxFuture<'static, (Subject, Done)>>;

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
        let (failed, rested, advice, busy, challenges, account, pause) = Default::default();
        Ok(Self {
            router,
            orders,
            started: Instant::now(),
            failed,
            rested,
            advice,
            busy,
            challenges,
            account,
            pause,
        })
    }

    pub async fn run(mut self) {
        let (mut configs, mut work) = (self.router.base.config.subscribe(), Work::new());
        loop {
            let config = configs.borrow_and_update().clone();
            if let Some(acme) = config.acme() {
                self.begin(&config, acme, &work);
            }
            tokio::select! {
                () = sleep(LOOK_INTERVAL) => {}
                Some((subject, done)) = work.next() => self.finish(subject, done),
                Ok(()) = configs.changed() => {
                    self.failed.values_mut().for_each(Backoff::forgive);
                    self.account = Arc::default();
                    if configs.borrow().acme().map(|it| &it.directory) != config.acme().map(|it| &it.directory) {
                        (self.pause, self.failed) = Default::default();
                    }
                }
            }
        }
    }

    fn begin(&mut self, config: &Arc<Config>, acme: &Acme, work: &Work) {
        let (certificates, now) = (self.router.base.certificates.clone(), Instant::now());
        let is_wanted = |it: &Subject| {
            !self.busy.contains(&it.name)
                && !it.names().iter().all(|name| certificates.in_files(name))
        };
        let mut subjects: Vec<_> = config
            .acme_subjects()
            .filter(is_wanted)
            .map(|it| (certificates.issued(&it.name, &acme.directory.to_string()), it))
            .collect();
        let is_new_name = |held: bool, it: &Subject| !held && it.name != it.service;
        subjects.sort_by_key(|(held, it)| {
            (is_new_name(held.is_some(), it), self.failed.contains_key(&it.name))
        });
        for (held, subject) in subjects {
            let (is_new_name, id) =
                (is_new_name(held.is_some(), &subject), held.as_ref().and_then(|it| it.id.clone()));
            // Some places stay free of names that may never validate.
            if self.busy.len() >= AT_ONCE - usize::from(is_new_name) * 4
                || self.pause.lock().is_some_and(|until| now < until)
            {
                return;
            }
            let advice =
                self.advice.get(&subject.name).filter(|it| Some(&it.certificate) == id.as_ref());
            let (unix, leads) = (
                UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64,
                self.router.steering.lock().leads(),
            );
            let need = schedule::need(
                held.as_ref().map(|it| it.not_before..it.not_after),
                unix,
                self.started.elapsed(),
            );
            let is_early = need == Need::None;
            let is_due = match need {
                Need::Overdue => true,
                need => {
                    leads
                        && advice
                            .and_then(|it| it.renew_at)
                            .map_or(need == Need::Due, |at| at <= unix)
                }
            };
            let (is_advised, needs_advice) = (
                advice.is_some_and(|it| it.renew_at.is_some()),
                advice.is_none_or(|it| it.until <= now),
            );
            let task = match id {
                Some(id) if leads && needs_advice => self.ask(acme, id),
                _ if !is_due || !self.may_order(&subject, is_new_name, is_early, now) => continue,
                // A CA may refuse to replace one certificate twice.
                id => self.order(
                    config,
                    acme,
                    &subject,
                    id.filter(|_| is_advised && !self.failed.contains_key(&subject.name)),
                    held.map(|it| it.not_after),
                ),
            };
            self.busy.insert(subject.name.clone());
            work.push(task.map(|done| (subject, done)).boxed());
        }
    }

    /// A CA that asks again and again for an early renewal is held to the same budget as failures.
    fn may_order(
        &mut self,
        subject: &Subject,
        is_new_name: bool,
        is_early: bool,
        now: Instant,
    ) -> bool {
        let backoff = self.failed.get(&subject.name);
        if backoff.is_none() && !is_early {
            return true;
        }
        let rested = &mut self.rested[usize::from(is_new_name)];
        backoff.is_none_or(|it| !it.waits(now))
            && RETRIES.spend(*rested, now - self.started).map(|later| *rested = later).is_ok()
    }

    fn ask(&self, acme: &Acme, certificate: String) -> BoxFuture<'static, Done> {
        let (acme, pause) = (acme.clone(), self.pause.clone());
        Box::pin(async move {
            let window = timeout(ADVICE_TIMEOUT, async {
                Ca::new(&acme, pause).ok()?.renewal_window(&acme, &certificate).await
            })
            .await
            .ok()
            .flatten();
            let until = Instant::now() + window.as_ref().map_or(ASK_AGAIN, |(_, wait)| *wait);
            Done::Advised(Advice {
                certificate,
                renew_at: window.map(|(window, _)| fastrand::i64(window)),
                until,
            })
        })
    }

    /// `ends` is the end of the certificate that is held.
    fn order(
        &self,
        config: &Arc<Config>,
        acme: &Acme,
        subject: &Subject,
        replaces: Option<String>,
        ends: Option<i64>,
    ) -> BoxFuture<'static, Done> {
        let (router, config, acme, subject) =
            (self.router.clone(), config.clone(), acme.clone(), subject.clone());
        let (all, account, pause) =
            (self.challenges.clone(), self.account.clone(), self.pause.clone());
        let order = async move {
            // Another router may have ordered it a moment ago.
            let certificates = router.base.certificates.clone();
            certificates.catch_up(&config, &router.base.client).await;
            if certificates
                .issued(&subject.name, &acme.directory.to_string())
                .map(|it| it.not_after)
                != ends
            {
                return Ok(());
            }
            let account = account
                .get_or_try_init(async || {
                    order::account(Ca::new(&acme, pause)?, &acme, &router.base.state_dir).await
                })
                .await;
            let account =
                account.with_context(|| format!("cannot register with {}", acme.directory))?;
            let issued =
                order::place(&router, account, &acme, &subject, replaces.as_deref(), |open| {
                    publish(&router, &all, &subject, open)
                })
                .await?;
            tokio::task::spawn_blocking(move || {
                certificates.adopt([(subject.name.to_string(), issued)].into())
            })
            .await?
        };
        Box::pin(
            timeout(ORDER_TIMEOUT, order)
                .map(|result| Done::Ordered(result.context("the CA took too long").flatten())),
        )
    }

    fn finish(&mut self, subject: Subject, done: Done) {
        self.busy.remove(&subject.name);
        let result = match done {
            Done::Advised(advice) => {
                self.advice.insert(subject.name, advice);
                return;
            }
            Done::Ordered(result) => result,
        };
        publish(&self.router, &self.challenges, &subject, Vec::new());
        self.orders.with_label_values(&[if result.is_ok() { "issued" } else { "failed" }]).inc();
        let Err(error) = result else {
            self.failed.remove(&subject.name);
            return;
        };
        let (now, Subject { name, service }) = (Instant::now(), &subject);
        let pause = self.failed.entry(name.clone()).or_default().fail(now).max(
            self.pause.lock().map_or(Duration::ZERO, |until| until.saturating_duration_since(now)),
        );
        let needs = match name == service
            || self.router.snapshot.load().authority.answers_challenges(name)
        {
            true => "the zone delegated to the routers".into(),
            false => format!("_acme-challenge.{name} to be a CNAME of _acme-challenge.{service}"),
        };
        let error = format!("{error:#}");
        tracing::error!(
            ?error,
            "no certificate for {name}, which needs {needs}; trying again in {}s at the earliest",
            pause.as_secs()
        );
    }
}

fn publish(
    router: &Router,
    all: &Mutex<BTreeMap<Domain, Vec<Challenge>>>,
    subject: &Subject,
    open: Vec<Challenge>,
) {
    let mut all = all.lock();
    all.insert(subject.name.clone(), open);
    all.retain(|_, open| !open.is_empty());
    router
        .steering
        .lock()
        .set_challenges(all.values().flatten().cloned().collect(), Instant::now());
}
