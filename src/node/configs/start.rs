//! Chooses between a node's own files and the bundle that it last ran: whichever changed later.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;

use super::archive::Archive;
use crate::config::{Config, FromText, Name, Pod, Pools};
use crate::fleet::Identity;
use crate::fleet::bundle::{Bundle, Contents, Digest};
use crate::node::keyring::Keyring;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Router,
    Edge,
}

/// A config before the edges of its pools are added, and where it is from.
#[derive(Clone)]
pub struct Chosen {
    pub config: Config,
    /// It has the number 0 if it is of the node's own files.
    pub bundle: Bundle,
}

/// What a node begins with.
pub struct Start {
    pub name: Name,
    pub(super) chosen: Chosen,
    pub archive: Arc<Archive>,
    /// For an edge of a pool: the pool's name, and its own entry, which counts whatever the pool's list says.
    pub pod: Option<(String, Pod)>,
}

impl Start {
    /// `own` is the node's own file.
    pub fn new(own: Config, role: Role, name: &str) -> anyhow::Result<Self> {
        let name = Name::from_text(name)
            .with_context(|| format!("{name:?} cannot be a node's name; {}", Name::FIX))?;
        let archive = Archive::open(&own.state_dir.join(&*name), role == Role::Router)?;
        Ok(Self { name, chosen: Chosen::among(own, &archive), archive: archive.into(), pod: None })
    }

    /// Whether its config has it as an `[[edge]]`.
    pub fn lists_itself(&self) -> bool {
        self.chosen.config.edge_named(&self.name).is_some()
    }

    pub fn identity(&self) -> anyhow::Result<Identity> {
        Ok(Keyring::open(&self.chosen.config, &self.chosen.config.state_dir.join(&*self.name))?
            .identity)
    }

    /// With the edges that its pools last had.
    pub fn config(&self) -> Config {
        self.with_pools(&self.chosen, self.archive.marks().pools)
    }

    pub(super) fn with_pools(&self, chosen: &Chosen, mut pools: Pools) -> Config {
        if let Some((pool, pod)) = &self.pod {
            pools.entry(pool.clone()).or_default().insert(self.name.to_string(), pod.clone());
        }
        chosen.config.clone().with_pools(&pools)
    }

    /// Makes a node whose own file is at `path` start from `bundle`, which is in `archive`.
    pub fn adopt(archive: &Archive, bundle: &Bundle, path: &Path) -> anyhow::Result<()> {
        let own = Config::load(path).map_or_else(
            |_| Digest::of(b""),
            |own| contents(&own, archive, false).fingerprint(true),
        );
        archive.mark(|marks| (marks.adopted, marks.own_files) = (Some(bundle.head()), Some(own)))
    }
}

impl Chosen {
    pub fn among(own: Config, archive: &Archive) -> Self {
        let marks = archive.marks();
        let is_unchanged = marks
            .own_files
            .is_some_and(|then| then == contents(&own, archive, false).fingerprint(true));
        if let Some(adopted) = marks.adopted.filter(|_| is_unchanged) {
            match archive
                .bundle(&adopted.id)
                .and_then(|bundle| Self::of(bundle, archive, &own.path))
            {
                Ok(chosen) => return chosen,
                Err(error) => {
                    tracing::error!(
                        "using {} until a router has sent config {} again: {error:#}",
                        own.path.display(),
                        adopted.number
                    );
                    let _ = archive.mark(|marks| marks.adopted = None);
                }
            }
        }
        Self { bundle: Bundle::new(contents(&own, archive, false)), config: own }
    }

    pub fn of(bundle: Bundle, archive: &Archive, path: &Path) -> anyhow::Result<Self> {
        Ok(Self { config: archive.config(&bundle, path)?, bundle })
    }

    /// Notes that the node's own files are in force. A router keeps them, for the first apply to go back to.
    pub fn keep_own(&self, archive: &Archive) -> anyhow::Result<()> {
        if archive.is_routers {
            let bundle = Bundle::new(contents(&self.config, archive, true));
            archive.put_bundle(&bundle)?;
            *archive.own.lock() = Some(bundle.id);
            archive.prune();
        }
        archive.mark(|marks| marks.own_files = None)
    }
}

/// Without the files that cannot be read. Whoever needs one of those will say so.
fn contents(own: &Config, archive: &Archive, is_kept: bool) -> Contents {
    let contents = Contents::collect(own, archive.is_routers, |file| {
        let _ = file.and_then(
            |(digest, bytes)| if is_kept { archive.put_file(digest, &bytes) } else { Ok(()) },
        );
        Ok(())
    });
    Contents { note: "the router's own files".into(), ..contents.unwrap_or_default() }
}
