//! What is said on peer ports to change a fleet's config or secret.
//!
//! A command claims the routers, has nodes try a bundle, and commits it at the routers. A node keeps a trial only
//! while a router has the claim, so whoever dies, all end on the last bundle that was committed.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::bundle::{Bundle, Digest, Head, MAX_FILE_BYTES, Signed};
use super::{CallError, Client, Identity, Secret};
use crate::config::Pools;

/// At a router, each with what it takes and what it gives.
///
/// Nothing, and [`News`].
pub const NEWS_PATH: &str = "/v1/config/news";
/// Nothing, and [`Overview`].
pub const OVERVIEW_PATH: &str = "/v1/config/overview";
/// A digest, and the signed bundle or the file's bytes.
pub const BUNDLE_PATH: &str = "/v1/config/bundle";
pub const FILE_PATH: &str = "/v1/config/file";
/// A signed bundle, and the digests of the files that it lacks.
pub const OFFER_PATH: &str = "/v1/config/offer";
/// A file's bytes.
pub const UPLOAD_PATH: &str = "/v1/config/upload";
/// A [`Claim`].
pub const CLAIM_PATH: &str = "/v1/config/claim";
pub const COMMIT_PATH: &str = "/v1/config/commit";
pub const RELEASE_PATH: &str = "/v1/config/release";
/// A node's name with an [`Order`], and a [`Relayed`].
pub const RELAY_PATH: &str = "/v1/config/relay";
/// At any node: an [`Order`], and its [`Standing`] or its reason.
pub const ORDER_PATH: &str = "/v1/config/order";

pub const CLAIM_LASTS: Duration = Duration::from_secs(8);
pub const SHORT_CALL: Duration = Duration::from_secs(5);
/// For what moves or reads files.
pub const LONG_CALL: Duration = Duration::from_secs(300);

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct News {
    pub head: Option<Head>,
    /// The bundle that lost to `head`.
    pub clash: Option<Head>,
    /// The bundle of the claim that it has granted.
    pub trial: Option<Digest>,
    pub pools: Pools,
    /// The pools are as the API server has them now.
    pub is_live: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Overview {
    pub news: News,
    /// What the router runs, but for a trial.
    pub running: Option<Digest>,
    pub history: Vec<Summary>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Summary {
    pub head: Head,
    pub made: u64,
    pub note: String,
    pub joined: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Claim {
    pub holder: u64,
    pub base: Option<Head>,
    pub bundle: Option<Digest>,
}

/// Has no `Debug`, since it may hold a secret.
#[derive(Clone, Serialize, Deserialize)]
pub enum Order {
    Report,
    Try(Digest),
    Revert,
    /// The three steps of a rotation, each with the new secret.
    Accept(Secret),
    Show(Secret),
    Retire(Secret),
}

#[derive(Serialize, Deserialize)]
pub enum Relayed {
    Done(Standing),
    Refused(String),
    /// It does not answer, or runs a release that takes no orders.
    Away(String),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Standing {
    pub stamp: Stamp,
    /// To clients, since it started.
    pub answers: f64,
    pub errors: f64,
    /// The keys that have changed, and that only a restart puts in force.
    pub needs_restart: Vec<String>,
}

/// What a node runs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    pub program: String,
    /// `None` for its own files.
    pub bundle: Option<u64>,
    pub is_trial: bool,
    pub config: Digest,
    /// With the files that only routers have.
    pub routers_config: Option<Digest>,
    /// Why it does not run the fleet's latest bundle.
    pub refusal: Option<String>,
}

impl Stamp {
    pub fn runs_as(&self, other: &Self) -> bool {
        self.config == other.config
            && self
                .routers_config
                .as_ref()
                .zip(other.routers_config.as_ref())
                .is_none_or(|(a, b)| a == b)
    }
}

/// Fetches from the first router that has it.
pub struct Source<'a> {
    pub client: &'a Client,
    pub identity: &'a Identity,
    pub routers: Vec<SocketAddr>,
}

impl Source<'_> {
    pub async fn bundle(&self, id: &Digest) -> anyhow::Result<Bundle> {
        let open = |bytes: Bytes| {
            serde_json::from_slice::<Signed>(&bytes)?
                .open(self.identity)
                .map(|it| (it.id.clone(), it))
        };
        self.first(BUNDLE_PATH, id, open).await
    }

    pub async fn file(&self, digest: &Digest) -> anyhow::Result<Bytes> {
        self.first(FILE_PATH, digest, |bytes| Ok((Digest::of(&bytes), bytes))).await
    }

    async fn first<T>(
        &self,
        path: &str,
        wanted: &Digest,
        open: impl Fn(Bytes) -> anyhow::Result<(Digest, T)>,
    ) -> anyhow::Result<T> {
        let (mut outcome, question) =
            (Err(anyhow::anyhow!("no router answers")), Bytes::from(serde_json::to_vec(wanted)?));
        let mut has_answer = false;
        for &router in &self.routers {
            let answer =
                self.client.post(router, path, question.clone(), MAX_FILE_BYTES, LONG_CALL).await;
            // What one router said tells more than another's silence.
            if has_answer && answer.is_err() {
                continue;
            }
            has_answer |= matches!(answer, Ok(_) | Err(CallError::Refused(..)));
            outcome = answer.map_err(Into::into).and_then(&open).and_then(|(digest, it)| {
                ensure!(digest == *wanted, "it sent something else");
                Ok(it)
            });
            outcome =
                outcome.with_context(|| format!("cannot fetch {} from {router}", wanted.short()));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}
