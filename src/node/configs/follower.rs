//! Changes a running node's config: on a signal, on an order, and as the routers' news has it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use axum::routing::post;
use axum::{Json, Router};
use parking_lot::Mutex;
use prometheus::{IntGauge, Registry};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::spawn_blocking;
use tokio_util::task::AbortOnDropHandle;

use super::archive::Archive;
use super::checks;
use super::courier::{self, Heard};
use super::start::{Chosen, Start};
use crate::config::{Config, Node, Pools};
use crate::fleet::Client;
use crate::fleet::bundle::{Bundle, Digest, Head};
use crate::fleet::rollout::{ORDER_PATH, Order, Source, Stamp, Standing};
use crate::node::certificates::{self, Certificates};
use crate::node::control::{Command, Control};
use crate::node::keyring::Keyring;

/// A trial ends this long after the routers that answer have dropped its claim, or if none answers, this long.
const UNCLAIMED_FOR: Duration = Duration::from_secs(3);
const CUT_OFF_FOR: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_secs(15);
const MAX_ORDERS: usize = 16;

type Reply = oneshot::Sender<Result<Standing, String>>;

/// The way for orders to reach a [`Follower`].
pub struct Orders(mpsc::Receiver<(Order, Reply)>);

impl Orders {
    pub fn new() -> (Self, Router) {
        let (sender, receiver) = mpsc::channel(MAX_ORDERS);
        let take = async move |Json(order): Json<Order>| {
            let (reply, answer) = oneshot::channel();
            let _ = sender.try_send((order, reply));
            Json(
                answer
                    .await
                    .unwrap_or_else(|_| Err("it is leaving, or has too many orders".into())),
            )
        };
        (Self(receiver), Router::new().route(ORDER_PATH, post(take)))
    }
}

pub struct Follower<A> {
    /// Its `chosen` is what the node runs, or will run again when the trial ends.
    pub start: Start,
    pub node: Node,
    pub at_start: Arc<Config>,
    pub config: watch::Sender<Arc<Config>>,
    pub stamp: watch::Sender<Stamp>,
    pub keyring: Arc<Mutex<Keyring>>,
    pub certificates: Arc<Certificates>,
    pub client: Client,
    pub registry: Registry,
    pub last_reload_ok: IntGauge,
    /// Puts a config in force, or changes nothing.
    pub apply: A,
}

#[derive(Default)]
struct Progress {
    /// With when it was last known to be claimed.
    trial: Option<(Chosen, Instant)>,
    refused: Option<(Head, Instant)>,
    /// The routers that answered last.
    routers: Vec<std::net::SocketAddr>,
    pools: Pools,
    needs_restart: Vec<String>,
}

impl Start {
    pub fn stamp(&self) -> Stamp {
        stamp_of(&self.chosen.bundle, &self.archive, false)
    }
}

fn stamp_of(bundle: &Bundle, archive: &Archive, is_trial: bool) -> Stamp {
    Stamp {
        program: env!("CARGO_PKG_VERSION").into(),
        bundle: Some(bundle.number).filter(|&number| number > 0),
        is_trial,
        config: bundle.fingerprint(false),
        routers_config: archive.is_routers.then(|| bundle.fingerprint(true)),
        refusal: None,
    }
}

impl<A: AsyncFn(Arc<Config>) -> anyhow::Result<()>> Follower<A> {
    /// Returns the command that ends the node.
    pub async fn run(mut self, control: &mut Control, Orders(mut orders): Orders) -> Command {
        let mut progress =
            Progress { pools: self.start.archive.marks().pools, ..Progress::default() };
        self.keep_own().await;
        let (sender, mut news) = mpsc::channel(1);
        let _courier = AbortOnDropHandle::new(tokio::spawn(courier::keep_listening(
            self.config.subscribe(),
            self.client.clone(),
            sender,
        )));
        loop {
            tokio::select! {
                biased;
                command = control.next() => match command {
                    Command::Reload => self.reread(&mut progress).await,
                    end => return end,
                },
                Some((order, reply)) = orders.recv() => {
                    let outcome = self.obey(order, &mut progress).await;
                    let _ = reply.send(outcome.map(|()| self.standing(&progress)).map_err(|error| format!("{error:#}")));
                }
                Some(heard) = news.recv() => self.follow(&heard, &mut progress).await,
            }
        }
    }

    /// On any fault the old state stays in force, and the log and a metric say so.
    async fn reread(&mut self, progress: &mut Progress) {
        let (path, archive) = (self.at_start.path.clone(), self.start.archive.clone());
        let result = async {
            let chosen =
                spawn_blocking(move || Config::load(&path).map(|own| Chosen::among(own, &archive)))
                    .await??;
            // Its own files are as they were, so a trial may go on.
            let trial =
                progress.trial.clone().filter(|_| chosen.bundle.id == self.start.chosen.bundle.id);
            self.load(trial.as_ref().map_or(&chosen, |it| &it.0), trial.is_some(), progress)
                .await?;
            (self.start.chosen, progress.trial) = (chosen, trial);
            self.keep_own().await;
            anyhow::Ok(())
        };
        let result = result.await;
        self.last_reload_ok.set(result.is_ok().into());
        match (result, self.start.chosen.bundle.number) {
            (Ok(()), 0) => tracing::info!("reloaded"),
            (Ok(()), number) => tracing::info!(
                "reloaded config {number}, since this node's own files have not changed since it came"
            ),
            (Err(error), _) => tracing::error!("reload failed, so the old config stays: {error:#}"),
        }
    }

    async fn obey(&mut self, order: Order, progress: &mut Progress) -> anyhow::Result<()> {
        match order {
            Order::Report => Ok(()),
            Order::Revert => self.revert(progress).await,
            Order::Try(id) => {
                let (chosen, old) =
                    (self.fetch(&id, progress).await?, self.config.borrow().clone());
                let new = self.start.with_pools(&chosen, progress.pools.clone());
                if let Some(own) = new.edge_named(&self.node.name) {
                    checks::reach_new_origins(&old, &new, own).await?;
                }
                self.load(&chosen, true, progress).await?;
                tracing::info!("trying config {}", chosen.bundle.number);
                progress.trial = Some((chosen, Instant::now()));
                Ok(())
            }
            step => {
                let (keyring, config) = (self.keyring.clone(), self.config.borrow().clone());
                spawn_blocking(move || keyring.lock().step(&step, &config)).await?
            }
        }
    }

    async fn follow(&mut self, heard: &Heard, progress: &mut Progress) {
        progress.routers = heard.answers.iter().map(|(router, _)| *router).collect();
        let adopted = self.start.archive.marks().adopted;
        if self.start.archive.is_routers {
            self.learn_heads(heard, progress).await;
        }
        let tried = progress.trial.as_ref().map(|(chosen, _)| chosen.bundle.head());
        // Routers that have lost their state number bundles from 1 again.
        let is_due = |head: &&Head| {
            Some(*head) != adopted.as_ref()
                && (Some(*head) > adopted.as_ref()
                    || heard.is_from_all
                    || Some(*head) == tried.as_ref())
        };
        let is_refused = |head: &Head| {
            progress
                .refused
                .as_ref()
                .is_some_and(|(it, at)| it == head && at.elapsed() < RETRY_AFTER)
        };
        if let Some(head) = heard.heads().max().filter(is_due).filter(|head| {
            !is_refused(head) && tried.as_ref().is_none_or(|it| it.number <= head.number)
        }) && let Err(error) = self.adopt(head, progress).await
        {
            if progress
                .refused
                .replace((head.clone(), Instant::now()))
                .is_none_or(|(it, _)| it != *head)
            {
                tracing::error!(
                    "cannot take config {}, so the old one stays: {error:#}",
                    head.number
                );
            }
            self.stamp.send_modify(|stamp| {
                stamp.refusal = Some(format!("{error:#}").chars().take(500).collect())
            });
        }
        if let Some((chosen, claimed)) = &mut progress.trial {
            if heard.answers.iter().any(|(_, news)| news.trial.as_ref() == Some(&chosen.bundle.id))
            {
                *claimed = heard.asked.max(*claimed);
            }
            if heard.asked.saturating_duration_since(*claimed)
                > if heard.answers.is_empty() { CUT_OFF_FOR } else { UNCLAIMED_FOR }
                && let Err(error) = self.revert(progress).await
            {
                tracing::error!("cannot go back from a config that was only tried: {error:#}");
            }
        }
        if let Some(pools) = heard.pools().filter(|&pools| *pools != progress.pools) {
            progress.pools = pools.clone();
            let (trial, is_routers) = (progress.trial.clone(), self.start.archive.is_routers);
            let loaded = self
                .load(
                    trial.as_ref().map_or(&self.start.chosen, |it| &it.0),
                    trial.is_some(),
                    progress,
                )
                .await;
            if let Err(error) = loaded.and_then(|()| {
                self.start.archive.mark(|marks| {
                    if !is_routers || marks.pools.is_empty() {
                        marks.pools = pools.clone()
                    }
                })
            }) {
                tracing::error!("cannot follow a change to a pool: {error:#}");
            }
        }
    }

    /// A router hands on what any router has committed, even if it cannot run it.
    async fn learn_heads(&self, heard: &Heard, progress: &Progress) {
        let (archive, identity) = (&self.start.archive, self.keyring.lock().identity.clone());
        let source =
            Source { client: &self.client, identity: &identity, routers: progress.routers.clone() };
        for head in heard.heads().filter(|&head| archive.marks().head.as_ref() != Some(head)) {
            let learn = async {
                let bundle = archive.fetch(&head.id, &source).await?;
                archive.consider(&bundle)?;
                archive.fetch(bundle.replaces.as_ref().unwrap_or(&bundle.id), &source).await
            };
            let _ = learn.await.inspect_err(|error| {
                tracing::debug!("cannot learn config {}: {error:#}", head.number)
            });
        }
        // The router that lost may have moved on before this one asked it.
        let ours = archive.marks();
        if let (Some(head), None) = (&ours.head, &ours.clash)
            && let Some(lost) = heard.lost_to(head)
        {
            let learn = async {
                archive.fetch(&lost.id, &source).await?;
                archive.mark(|marks| marks.note_clash(head, lost))
            };
            let _ = learn.await.inspect_err(|error| {
                tracing::debug!("cannot learn config {}: {error:#}", lost.number)
            });
        }
    }

    async fn adopt(&mut self, head: &Head, progress: &mut Progress) -> anyhow::Result<()> {
        let chosen = match progress.trial.clone().filter(|(chosen, _)| chosen.bundle.id == head.id)
        {
            Some((tried, _)) => tried,
            None => {
                let chosen = self.fetch(&head.id, progress).await?;
                self.load(&chosen, true, progress).await.map(|()| chosen)?
            }
        };
        let (archive, bundle, path) =
            (self.start.archive.clone(), chosen.bundle.clone(), self.at_start.path.clone());
        (self.start.chosen, progress.trial, progress.refused, *archive.own.lock()) =
            (chosen, None, None, None);
        spawn_blocking(move || Start::adopt(&archive, &bundle, &path).map(|()| archive.prune()))
            .await??;
        self.stamp.send_replace(self.start.stamp());
        self.last_reload_ok.set(1);
        tracing::info!("running config {}", head.number);
        Ok(())
    }

    async fn revert(&self, progress: &mut Progress) -> anyhow::Result<()> {
        let Some(number) = progress.trial.as_ref().map(|(chosen, _)| chosen.bundle.number) else {
            return Ok(());
        };
        // The node's own files may have been edited since it read them, and a router has a copy.
        let (archive, own) = (&self.start.archive, self.start.archive.own.lock().clone());
        let copy = own.and_then(|id| {
            Chosen::of(archive.bundle(&id).ok()?, archive, &self.at_start.path).ok()
        });
        self.load(copy.as_ref().unwrap_or(&self.start.chosen), false, progress).await?;
        progress.trial = None;
        tracing::warn!("went back from config {number}, which was not committed");
        Ok(())
    }

    async fn fetch(&self, id: &Digest, progress: &Progress) -> anyhow::Result<Chosen> {
        let (archive, path, identity) = (
            self.start.archive.clone(),
            self.at_start.path.clone(),
            self.keyring.lock().identity.clone(),
        );
        let mut routers: Vec<_> =
            self.config.borrow().routers.iter().map(|router| router.peer_address()).collect();
        routers.sort_by_key(|router| !progress.routers.contains(router));
        let bundle = archive
            .fetch(id, &Source { client: &self.client, identity: &identity, routers })
            .await?;
        spawn_blocking(move || Chosen::of(bundle, &archive, &path)).await?
    }

    async fn load(
        &self,
        chosen: &Chosen,
        is_trial: bool,
        progress: &mut Progress,
    ) -> anyhow::Result<()> {
        let config = Arc::new(self.start.with_pools(chosen, progress.pools.clone()));
        let (old, new, node, keyring) =
            (self.at_start.clone(), config.clone(), self.node.clone(), self.keyring.clone());
        let read = move || {
            anyhow::Ok((
                checks::needs_restart(&old, &new, &node, &keyring.lock())?,
                certificates::read_files(&new)?,
            ))
        };
        let (needs_restart, certificates) =
            spawn_blocking(read).await.context("a bug stopped the check")??;
        (self.apply)(config.clone()).await?;
        for key in &needs_restart {
            tracing::warn!("the change to `{key}` takes effect only when this node restarts");
        }
        progress.needs_restart = needs_restart;
        self.certificates.replace_files(certificates);
        self.config.send_replace(config);
        self.stamp.send_replace(stamp_of(&chosen.bundle, &self.start.archive, is_trial));
        Ok(())
    }

    async fn keep_own(&self) {
        let (chosen, archive) = (self.start.chosen.clone(), self.start.archive.clone());
        if chosen.bundle.number == 0
            && let Ok(Err(error)) = spawn_blocking(move || chosen.keep_own(&archive)).await
        {
            tracing::warn!(
                "`waypost apply` will have no copy of this node's files to go back to: {error:#}"
            );
        }
    }

    fn standing(&self, progress: &Progress) -> Standing {
        let (answers, errors) = checks::answers_and_errors(&self.registry);
        Standing {
            stamp: self.stamp.borrow().clone(),
            answers,
            errors,
            needs_restart: progress.needs_restart.clone(),
        }
    }
}
