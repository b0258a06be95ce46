//! Takes a bundle through the fleet, and commits it only if every node in reach is well with it.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::plan;
use super::session::Session;
use crate::cli::command::Done;
use crate::cli::output::print;
use crate::config::{Config, Name};
use crate::fleet::bundle::{Bundle, Contents, Digest, LINEAGE};
use crate::fleet::rollout::*;

/// How long nodes are watched after each step, unless the command is told otherwise.
pub const WATCH: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 32;
/// A node is unwell if it has failed this many answers, and this much more of them than before.
const LEAST_ERRORS: f64 = 3.0;
const MORE_ERRORS: f64 = 0.05;
const SETTLED_WITHIN: Duration = Duration::from_secs(10);

pub struct Rollout<'a> {
    session: &'a Session,
    pub bundle: Bundle,
    old: Config,
    new: Config,
    /// Files that the routers may lack.
    pub files: HashMap<Digest, Bytes>,
    pub watch: Duration,
}

/// A node that has the bundle on trial.
struct Trial {
    standing: Standing,
    /// The share of its answers that failed before.
    usual_errors: f64,
}

impl<'a> Rollout<'a> {
    /// `own` says where paths start.
    pub async fn new(
        session: &'a Session,
        own: &Config,
        contents: Contents,
    ) -> anyhow::Result<Self> {
        let head = futures_util::future::OptionFuture::from(
            session.head.as_ref().map(async |head| session.source().bundle(&head.id).await),
        )
        .await
        .transpose()?;
        let contents = Contents {
            number: head.as_ref().map_or(1, |head| head.number + 1),
            lineage: head
                .iter()
                .flat_map(|head| [&head.id].into_iter().chain(&head.lineage))
                .take(LINEAGE)
                .cloned()
                .collect(),
            replaces: Some(session.running.id.clone()),
            made: UNIX_EPOCH.elapsed()?.as_secs(),
            ..contents
        };
        let (old, new) = (
            session.config(own)?,
            Config::parse(&contents.config, &own.path)?.with_pools(&session.pools),
        );
        ensure!(!new.routers.is_empty(), "the fleet would have no router");
        plan::waves(&old, &new)?;
        Ok(Self {
            session,
            bundle: Bundle::new(contents),
            old,
            new,
            files: HashMap::new(),
            watch: WATCH,
        })
    }

    pub fn describe(&self) -> anyhow::Result<String> {
        plan::describe((&self.session.running, &self.old), (&self.bundle, &self.new))
    }

    /// `committed` is called as soon as there is no way back.
    pub async fn run(&self, committed: impl FnOnce()) -> anyhow::Result<Done> {
        let (session, number) = (self.session, self.bundle.number);
        let claim = Claim {
            holder: fastrand::u64(..),
            base: session.head.clone(),
            bundle: Some(self.bundle.id.clone()),
        };
        let (mut trials, mut away) = (Vec::new(), BTreeMap::new());
        let work = async {
            self.upload().await?;
            if let Err(error) = self.try_everywhere(&mut trials, &mut away).await {
                for wave in trials.iter().rev() {
                    self.order(wave.keys(), &Order::Revert).await;
                }
                return Err(error.context("the fleet has gone back to what it ran"));
            }
            session
                .at_each(COMMIT_PATH, &claim)
                .await
                .context("it may not be committed; `waypost status` shows what the fleet ends on")
        };
        session.claiming(&claim, work).await?;
        committed();

        let (mut waiting, since): (Vec<_>, _) =
            (trials.iter().flat_map(BTreeMap::keys).cloned().collect(), Instant::now());
        while !waiting.is_empty() && since.elapsed() < SETTLED_WITHIN {
            sleep(Duration::from_millis(250)).await;
            let has_kept = |answer: &Relayed| matches!(answer, Relayed::Done(it) if it.stamp.bundle >= Some(number) && !it.stamp.is_trial);
            waiting = self
                .order(waiting.iter(), &Order::Report)
                .await
                .into_iter()
                .filter(|(_, answer)| !has_kept(answer))
                .map(|(node, _)| node)
                .collect();
        }
        away.extend(waiting.into_iter().map(|node| (node, "it has not stored it yet".into())));
        print(format_args!("Config {number} is in force."))?;
        for (node, trial) in
            trials.iter().flatten().filter(|(_, trial)| !trial.standing.needs_restart.is_empty())
        {
            print(format_args!(
                "{node} needs a restart for: {}",
                trial.standing.needs_restart.join(", ")
            ))?;
        }
        for (node, reason) in &away {
            print(format_args!(
                "{node} was not reached, and will fetch it from a router when it can: {reason}"
            ))?;
        }
        Ok(Done::wholly_if(away.is_empty()))
    }

    async fn upload(&self) -> anyhow::Result<()> {
        let (Session { client, identity, .. }, source, mut outcome) =
            (self.session, self.session.source(), None);
        for &router in &source.routers {
            let upload = async {
                for digest in client
                    .call::<Vec<Digest>>(
                        router,
                        OFFER_PATH,
                        &self.bundle.signed(identity),
                        LONG_CALL,
                    )
                    .await?
                {
                    let bytes = match self.files.get(&digest) {
                        Some(bytes) => bytes.clone(),
                        None => source.file(&digest).await?,
                    };
                    client.post(router, UPLOAD_PATH, bytes, 4096, LONG_CALL).await?;
                }
                anyhow::Ok(())
            };
            let result = upload.await;
            outcome = outcome.filter(Result::is_ok).or(Some(result));
        }
        outcome
            .context("no router answers")?
            .context("no router has taken the bundle, so nothing was changed")
    }

    async fn try_everywhere(
        &self,
        trials: &mut Vec<BTreeMap<Name, Trial>>,
        away: &mut BTreeMap<Name, String>,
    ) -> anyhow::Result<()> {
        let waves = plan::waves(&self.old, &self.new)?;
        let mut before = HashMap::new();
        for (node, answer) in
            self.order(waves.iter().flat_map(|wave| &wave.nodes), &Order::Report).await
        {
            match answer {
                Relayed::Done(standing) => drop(before.insert(node, standing)),
                Relayed::Refused(reason) | Relayed::Away(reason) => drop(away.insert(node, reason)),
            }
        }
        // Long enough to see how many answers fail anyway.
        sleep(self.watch / 2).await;
        for wave in waves {
            if wave.waits_for_ttl {
                print(format_args!(
                    "Waiting {} s, until no resolver has an old answer.",
                    self.old.longest_ttl()
                ))?;
                sleep(Duration::from_secs(self.old.longest_ttl().into())).await;
            }
            let mut left: Vec<_> =
                wave.nodes.iter().filter(|node| before.contains_key(*node)).collect();
            let mut is_first = true;
            while !left.is_empty() {
                let group: Vec<_> = left.drain(..if is_first { 1 } else { left.len() }).collect();
                print(format_args!(
                    "Trying it on {}.",
                    group.iter().map(|it| it.as_str()).collect::<Vec<_>>().join(", ")
                ))?;
                let (mut tried, mut refusal) = (BTreeMap::new(), None);
                for (node, answer) in
                    self.order(group.into_iter(), &Order::Try(self.bundle.id.clone())).await
                {
                    match answer {
                        Relayed::Done(standing) => drop(tried.insert(
                            node.clone(),
                            Trial { usual_errors: failed(&before[&node], &standing).1, standing },
                        )),
                        Relayed::Refused(reason) => {
                            refusal = Some(format!("{node} refuses it: {reason}"))
                        }
                        Relayed::Away(reason) => {
                            refusal =
                                Some(format!("{node} stopped answering as it took it: {reason}"))
                        }
                    }
                }
                trials.push(tried);
                refusal.map_or(Ok(()), |refusal| Err(anyhow::anyhow!(refusal)))?;
                self.watch_over(trials).await?;
                is_first = false;
            }
        }
        Ok(())
    }

    async fn watch_over(&self, trials: &[BTreeMap<Name, Trial>]) -> anyhow::Result<()> {
        sleep(self.watch).await;
        let all: HashMap<_, _> = trials.iter().flatten().collect();
        for (node, answer) in self.order(all.keys().copied(), &Order::Report).await {
            let (now, Trial { standing: then, usual_errors }) = match answer {
                Relayed::Done(now) => (now, all[&node]),
                Relayed::Refused(reason) | Relayed::Away(reason) => {
                    bail!("{node} has stopped answering since it took it: {reason}")
                }
            };
            ensure!(
                now.stamp.runs_as(&then.stamp) && now.stamp.is_trial,
                "{node} has restarted or reloaded since it took it"
            );
            let (count, share) = failed(then, &now);
            ensure!(
                count < LEAST_ERRORS || share < usual_errors + MORE_ERRORS,
                "{node} fails {:.0}% of its answers with it",
                100.0 * share
            );
        }
        Ok(())
    }

    async fn order(
        &self,
        nodes: impl Iterator<Item = &Name>,
        order: &Order,
    ) -> Vec<(Name, Relayed)> {
        stream::iter(nodes)
            .map(async |node| (node.clone(), self.session.order(node, order).await))
            .buffered(AT_ONCE)
            .collect()
            .await
    }
}

/// The answers that failed between two reports, and their share.
fn failed(then: &Standing, now: &Standing) -> (f64, f64) {
    let errors = now.errors - then.errors;
    (errors, errors / (now.answers - then.answers).max(1.0))
}
