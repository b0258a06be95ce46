//! How commands reach a running fleet: a router's peer port, with the fleet's secret.

use std::time::Duration;

use anyhow::{anyhow, bail};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::command::ConfigFile;
use crate::config::{Config, Router};
use crate::fleet::{CallError, Client, Identity, Secret};
use crate::router::api;

const CONTACT_TIMEOUT: Duration = Duration::from_secs(3);
/// The head start of each router over the next, so that the first one that is up answers.
const STAGGER: Duration = Duration::from_millis(300);
/// A router waits 3 seconds at most for other nodes, and before that for its disk.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Fleet {
    #[command(flatten)]
    pub file: ConfigFile,
    /// Ask this router, and not the first that answers
    #[arg(long, value_name = "NAME")]
    pub router: Option<String>,
}

/// It also accepts the secret of a rotation that is under way.
pub fn identity(config: &Config) -> anyhow::Result<Identity> {
    Identity::accepting(&Secret::load(config)?, Secret::load_next(config).as_ref())
}

/// A router that has answered.
pub struct Contact {
    client: Client,
    router: Router,
}

impl Fleet {
    pub async fn contact(&self, config: &Config) -> anyhow::Result<Contact> {
        let wanted = |router: &&Router| {
            self.router.as_ref().is_none_or(|name| router.name.eq_ignore_ascii_case(name))
        };
        let routers: Vec<_> = config.routers.iter().filter(wanted).collect();
        if routers.is_empty() {
            let named =
                self.router.as_ref().map(|name| format!(" named {name:?}")).unwrap_or_default();
            bail!("{} lists no router{named}", config.path.display());
        }
        let client = Client::new(&identity(config)?)?;
        let greet = async |router: &Router, place| {
            tokio::time::sleep(STAGGER * place).await;
            match client
                .call::<String>(router.peer_address(), api::NAME_PATH, &(), CONTACT_TIMEOUT)
                .await
            {
                Ok(_) => Ok(router.clone()),
                Err(error) => {
                    Err(format!("\n  {} at {}: {error}", router.name, router.peer_address()))
                }
            }
        };
        let mut greetings: FuturesUnordered<_> =
            routers.into_iter().zip(0..).map(|(router, place)| greet(router, place)).collect();
        let mut faults = String::new();
        while let Some(greeting) = greetings.next().await {
            match greeting {
                Ok(router) => return Ok(Contact { client: client.clone(), router }),
                Err(fault) => faults += &fault,
            }
        }
        bail!(
            "no router answered:{faults}\nCheck that one is running, and that its peer port is open to this machine"
        )
    }
}

impl Contact {
    pub async fn call<T: DeserializeOwned>(
        &self,
        path: &str,
        message: &impl Serialize,
        timeout: Duration,
    ) -> anyhow::Result<T> {
        let answer = self.client.call(self.router.peer_address(), path, message, timeout).await;
        answer.map_err(|error| match error {
            CallError::Refused(_, body) => match serde_json::from_str::<api::Refusal>(&body) {
                Ok(refusal) => anyhow!(refusal.error),
                Err(_) => anyhow!("router {} refused: {body}", self.router.name),
            },
            error => anyhow!("router {}: {error}", self.router.name),
        })
    }
}
