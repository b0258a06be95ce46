//! The fleet's secret.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use data_encoding::HEXLOWER;
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::text;

const VARIABLE: &str = "WAYPOST_SECRET";
const MIN_CHARS: usize = 32;

/// Has no `Debug` or `Display`, so that it cannot reach a log.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret(String);

impl Secret {
    pub const JOINED_FILE: &str = "joined.secret";

    /// From `WAYPOST_SECRET`, else from `secret_file`.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let (text, source) = match (from_environment(), &Self::file(config)) {
            (Some(text), _) => (text, VARIABLE.to_string()),
            (None, Some(file)) => {
                let text = text::read(file, 4096).with_context(|| {
                    let file = file.display();
                    format!("cannot read the fleet's secret; copy {file} from another node, or set {VARIABLE}")
                })?;
                (text, file.display().to_string())
            }
            (None, None) => bail!(
                "the fleet has no secret: run `openssl rand -hex 32 > fleet.secret` and add \
                 secret_file = \"fleet.secret\" at the top of {}, or set {VARIABLE}",
                config.path.display()
            ),
        };
        ensure!(
            text.trim().chars().count() >= MIN_CHARS,
            "the secret in {source} has fewer than {MIN_CHARS} characters; \
             make one with `openssl rand -hex 32`"
        );
        Ok(Self(text.trim().into()))
    }

    /// Like [`Self::load`], but a node that has no other to talk to runs without one.
    pub fn load_for_node(config: &Config) -> anyhow::Result<Self> {
        let nodes = config.routers.len() + config.edges.iter().filter(|e| e.is_waypost()).count();
        if nodes <= 1
            && config.pools.is_empty()
            && Self::file(config).is_none()
            && from_environment().is_none()
        {
            return Self::random();
        }
        Self::load(config)
    }

    pub fn random() -> anyhow::Result<Self> {
        let mut bytes = [0; 32];
        SystemRandom::new().fill(&mut bytes).ok().context("the system gives no random numbers")?;
        Ok(Self(HEXLOWER.encode(&bytes)))
    }

    /// What goes in a secret file.
    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// Tells secrets apart, and reveals nothing of them.
    pub fn fingerprint(&self) -> String {
        HEXLOWER.encode(&hmac::sign(&self.root(), b"waypost1 fingerprint").as_ref()[..16])
    }

    /// Where a rotation keeps the new secret until it is over.
    pub fn next_file(config: &Config) -> Option<PathBuf> {
        Some(Self::file(config)?.with_added_extension("next"))
    }

    pub fn load_next(config: &Config) -> Option<Self> {
        Some(Self(text::read(&Self::next_file(config)?, 4096).ok()?.trim().into()))
    }

    /// `None` if it comes from the environment. A node that has joined has a file that the config need not name.
    pub fn file(config: &Config) -> Option<PathBuf> {
        let unnamed = || Some(config.folder().join(Self::JOINED_FILE)).filter(|file| file.exists());
        config.secret_file.clone().or_else(unnamed).filter(|_| from_environment().is_none())
    }

    pub(super) fn root(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes())
    }
}

fn from_environment() -> Option<String> {
    let value = std::env::var_os(VARIABLE).filter(|value| !value.is_empty())?;
    Some(value.to_string_lossy().into())
}
