//! A command's hold on the routers that answer.

use std::io::{IsTerminal, Write};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use futures_util::future::join_all;
use serde::Serialize;

use crate::cli::command::ConfigFile;
use crate::cli::routers::identity;
use crate::config::{Config, Name, Pools};
use crate::fleet::bundle::{Bundle, Head};
use crate::fleet::rollout::*;
use crate::fleet::{CallError, Client, Identity};

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    pub file: ConfigFile,
    /// Do not ask first
    #[arg(short, long)]
    pub yes: bool,
}

impl Common {
    pub fn confirm(&self, question: &str) -> anyhow::Result<()> {
        if self.yes {
            return Ok(());
        }
        eprint!("{question} [y/N] ");
        std::io::stderr().flush()?;
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        let hint = if std::io::stdin().is_terminal() { "" } else { "; in a script, give --yes" };
        ensure!(
            matches!(&*answer.trim().to_ascii_lowercase(), "y" | "yes"),
            "nothing was changed{hint}"
        );
        Ok(())
    }
}

pub struct Session {
    pub client: Client,
    pub identity: Identity,
    /// In the config's order, which is the order in which all commands claim them.
    routers: Vec<(Name, SocketAddr)>,
    pub head: Option<Head>,
    /// What the fleet runs: the head, or before the first apply and after a change by hand a router's own files.
    pub running: Bundle,
    pub history: Vec<Summary>,
    pub pools: Pools,
}

impl Session {
    pub async fn open(config: &Config) -> anyhow::Result<Self> {
        Self::with(config, identity(config)?).await
    }

    pub async fn with(config: &Config, identity: Identity) -> anyhow::Result<Self> {
        let client = Client::new(&identity)?;
        let answers =
            join_all(config.routers.iter().map(|it| {
                client.call::<Overview>(it.peer_address(), OVERVIEW_PATH, &(), SHORT_CALL)
            }))
            .await;
        let (mut routers, mut overviews, mut faults) = (Vec::new(), Vec::new(), String::new());
        for (router, answer) in config.routers.iter().zip(answers) {
            match answer {
                Ok(overview) => {
                    routers.push((router.name.clone(), router.peer_address()));
                    overviews.push(overview);
                }
                Err(CallError::Refused(http::StatusCode::NOT_FOUND, _)) => {
                    faults +=
                        &format!("\n  {}: its release is too old for this; upgrade it", router.name)
                }
                Err(error) => {
                    faults += &format!("\n  {} at {}: {error}", router.name, router.peer_address())
                }
            }
        }
        let latest = overviews.into_iter().rev().max_by_key(|it| it.news.head.clone());
        let Overview { news, running, history } = latest.with_context(|| format!("no router answered:{faults}\nCheck that one is running, and that its peer port is open to this machine"))?;
        let source = Source {
            client: &client,
            identity: &identity,
            routers: routers.iter().map(|it| it.1).collect(),
        };
        let mut running = source
            .bundle(&running.context("the router has no copy of its config; its log says why")?)
            .await?;
        // It may be a moment behind its own commit.
        if let Some(head) =
            news.head.as_ref().filter(|head| running.number > 0 && head.id != running.id)
        {
            running = source.bundle(&head.id).await?;
        }
        Ok(Self { client, identity, routers, head: news.head, running, history, pools: news.pools })
    }

    pub fn source(&self) -> Source<'_> {
        Source {
            client: &self.client,
            identity: &self.identity,
            routers: self.routers.iter().map(|it| it.1).collect(),
        }
    }

    /// The config that the fleet runs, with the edges of its pools. `own` says where paths start.
    pub fn config(&self, own: &Config) -> anyhow::Result<Config> {
        Ok(Config::parse(&self.running.config, &own.path)?.with_pools(&self.pools))
    }

    /// Does `work` while no other command can change the fleet.
    pub async fn claiming<T>(
        &self,
        claim: &Claim,
        work: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        let renew =
            async {
                loop {
                    tokio::time::sleep(CLAIM_LASTS / 4).await;
                    join_all(self.routers.iter().map(|it| {
                        self.client.call::<()>(it.1, CLAIM_PATH, claim, CLAIM_LASTS / 4)
                    }))
                    .await;
                }
            };
        let outcome = async {
            self.take(claim).await?;
            tokio::select! { outcome = work => outcome, never = renew => never }
        };
        let outcome = outcome.await;
        join_all(
            self.routers
                .iter()
                .map(|it| self.client.call::<()>(it.1, RELEASE_PATH, claim, SHORT_CALL)),
        )
        .await;
        outcome
    }

    /// A claim whose command was killed runs out by itself, so it waits that long.
    async fn take(&self, claim: &Claim) -> anyhow::Result<()> {
        let since = std::time::Instant::now();
        loop {
            match self.at_each(CLAIM_PATH, claim).await {
                Err(error)
                    if since.elapsed() <= CLAIM_LASTS
                        && error.to_string().contains("under way") =>
                {
                    tokio::time::sleep(Duration::from_millis(500)).await
                }
                outcome => return outcome,
            }
        }
    }

    /// One after another. Fails if one refuses, or none answers.
    pub async fn at_each(&self, path: &str, message: &impl Serialize) -> anyhow::Result<()> {
        let mut outcome = Err(anyhow!("no router answers"));
        for (name, address) in &self.routers {
            match self.client.call::<()>(*address, path, message, SHORT_CALL).await {
                Ok(()) => outcome = Ok(()),
                Err(CallError::Refused(_, reason)) if path != COMMIT_PATH || outcome.is_err() => {
                    bail!("{name} refuses: {reason}")
                }
                Err(_) => {}
            }
        }
        outcome
    }

    /// Through the first router that reaches the node.
    pub async fn order(&self, node: &str, order: &Order) -> Relayed {
        let mut outcome = Relayed::Away("no router answers".into());
        let within =
            if matches!(order, Order::Try(_) | Order::Revert) { LONG_CALL } else { SHORT_CALL }
                + Duration::from_secs(2);
        for (_, router) in &self.routers {
            match self.client.call(*router, RELAY_PATH, &(node, order), within).await {
                Ok(away @ Relayed::Away(_)) => outcome = away,
                Ok(answer) => return answer,
                Err(_) => {}
            }
        }
        outcome
    }
}
