//! The secrets that a node shows and accepts, through a rotation and after it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use super::files;
use crate::config::Config;
use crate::fleet::rollout::Order;
use crate::fleet::{Identity, Secret};

pub struct Keyring {
    pub identity: Identity,
    /// A secret has been retired since the start, so connections may be open that it opened.
    pub has_retired: Arc<AtomicBool>,
    held: Held,
    file: PathBuf,
}

#[derive(Clone, Serialize, Deserialize)]
struct Held {
    shown: Secret,
    accepted: Option<Secret>,
    /// Fingerprints. While the node is configured with one of these, the keyring stands in its place.
    retired: Vec<String>,
}

impl Held {
    fn knows(&self, secret: &Secret) -> bool {
        self.shown == *secret
            || self.accepted.as_ref() == Some(secret)
            || self.retired.contains(&secret.fingerprint())
    }
}

impl Keyring {
    pub fn open(config: &Config, state_dir: &Path) -> anyhow::Result<Self> {
        let (configured, file) = (Secret::load_for_node(config)?, state_dir.join("secrets.json"));
        let stored = files::load::<Held>(&file)?.filter(|held| held.knows(&configured));
        let held =
            stored.unwrap_or(Held { shown: configured, accepted: None, retired: Vec::new() });
        Ok(Self {
            identity: Identity::accepting(&held.shown, held.accepted.as_ref())?,
            has_retired: Arc::default(),
            held,
            file,
        })
    }

    pub fn secret(&self) -> &Secret {
        &self.held.shown
    }

    pub fn knows(&self, secret: &Secret) -> bool {
        self.held.knows(secret)
    }

    /// Takes a step of a rotation. One that it has taken already changes nothing.
    pub fn step(&mut self, order: &Order, config: &Config) -> anyhow::Result<()> {
        let mut held = self.held.clone();
        match order {
            Order::Accept(new) if held.shown != *new => held.retired.extend(
                held.accepted
                    .replace(new.clone())
                    .filter(|old| old != new)
                    .map(|old| old.fingerprint()),
            ),
            Order::Show(new) if held.shown != *new => {
                ensure!(held.accepted.as_ref() == Some(new), "it was not given the new secret");
                held.accepted = Some(std::mem::replace(&mut held.shown, new.clone()));
            }
            Order::Retire(new) => {
                ensure!(held.shown == *new, "it does not use the new secret yet");
                held.retired.extend(held.accepted.take().map(|old| old.fingerprint()));
                self.has_retired.store(true, Relaxed);
            }
            _ => return Ok(()),
        }
        files::save(&self.file, &held)?;
        self.identity.change(&held.shown, held.accepted.as_ref())?;
        self.held = held;
        if let (Order::Retire(new), Some(file)) = (order, Secret::file(config))
            && Secret::load(config).is_ok_and(|old| old != *new)
            && let Err(error) = files::write(&file, format!("{}\n", new.reveal()).as_bytes())
        {
            tracing::info!(
                "the new secret is in {}; commands on this machine need it in their file too: {error:#}",
                self.file.display()
            );
        }
        Ok(())
    }
}
