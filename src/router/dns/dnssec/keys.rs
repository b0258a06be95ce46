//! The file of signing keys, and the steps of a rollover.
//!
//! One key signs everything. In a rollover both keys are published and sign the DNSKEY set, so routers may
//! take each step at different times.

use std::net::UdpSocket;
use std::path::Path;
use std::time::UNIX_EPOCH;

use anyhow::{Context, bail, ensure};
use data_encoding::BASE64;
use hickory_proto::dnssec::Algorithm;
use hickory_proto::dnssec::crypto::EcdsaSigningKey;
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::node::files;

const ALGORITHM: Algorithm = Algorithm::ECDSAP256SHA256;

/// Has no `Debug`, so that it cannot reach a log.
#[derive(Serialize, Deserialize)]
pub struct KeyFile {
    /// In PKCS#8 and base64, as are the other two.
    signing: String,
    incoming: Option<String>,
    outgoing: Option<String>,
    /// Unix seconds.
    pub changed: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stage {
    Steady,
    /// A new key is published, and the old one still signs.
    Published,
    /// The new key signs, and the old one is still published.
    Switched,
}

impl KeyFile {
    /// Makes the file if there is none. Returns whether it did.
    pub fn create(path: &Path) -> anyhow::Result<bool> {
        if path.exists() {
            return Ok(false);
        }
        files::save_new(
            path,
            &Self {
                signing: generate()?,
                incoming: None,
                outgoing: None,
                changed: UNIX_EPOCH.elapsed()?.as_secs(),
            },
        )
    }

    pub fn load(path: &Path) -> anyhow::Result<Self> {
        // The usual advice is to delete it, which here would take the domain off the air.
        let file = files::load(path).map_err(|error| {
            anyhow::anyhow!(
                "cannot read the DNSSEC keys in {}: {}; restore the file from another router",
                path.display(),
                error.root_cause()
            )
        })?;
        file.with_context(|| format!("the DNSSEC keys are missing: copy {} from another router, or if there are none yet, run `waypost check` once and copy the file that it makes", path.display()))
    }

    /// Routers on different machines must not each make their own.
    pub(super) fn of(config: &Config, path: &Path) -> anyhow::Result<Self> {
        if !path.exists()
            && config.routers.iter().all(|router| UdpSocket::bind((router.addresses[0], 0)).is_ok())
        {
            Self::create(path)?;
        }
        Self::load(path)
    }

    pub fn stage(&self) -> Stage {
        match (&self.incoming, &self.outgoing) {
            (Some(_), _) => Stage::Published,
            (_, Some(_)) => Stage::Switched,
            _ => Stage::Steady,
        }
    }

    pub fn advance(&mut self, now: u64) -> anyhow::Result<()> {
        match (self.incoming.take(), self.outgoing.take()) {
            (None, None) => self.incoming = Some(generate()?),
            (Some(new), None) => self.outgoing = Some(std::mem::replace(&mut self.signing, new)),
            (None, Some(_)) => {}
            (Some(_), Some(_)) => bail!("the file has three keys; restore it from a router"),
        }
        self.changed = now;
        Ok(())
    }

    /// The one that signs is first.
    pub(super) fn keys(&self) -> anyhow::Result<Vec<EcdsaSigningKey>> {
        let read = |text: &String| {
            EcdsaSigningKey::from_pkcs8(&BASE64.decode(text.as_bytes()).ok()?.into(), ALGORITHM)
                .ok()
        };
        let keys: Vec<_> = [&self.signing]
            .into_iter()
            .chain(&self.incoming)
            .chain(&self.outgoing)
            .map(read)
            .collect();
        ensure!(
            keys.iter().all(Option::is_some),
            "a key in it is damaged; restore the file from another router"
        );
        Ok(keys.into_iter().flatten().collect())
    }
}

fn generate() -> anyhow::Result<String> {
    Ok(BASE64.encode(EcdsaSigningKey::generate_pkcs8(ALGORITHM)?.secret_pkcs8_der()))
}
