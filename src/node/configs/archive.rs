//! The bundles that a node keeps on disk, and which of them count.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::config::{Config, Pools};
use crate::fleet::bundle::{Bundle, Digest, File, Head, LINEAGE};
use crate::fleet::rollout::Source;
use crate::node::files;

/// Beside those in use. What is younger than `SPARED_FOR` may belong to an apply that is under way.
const HISTORY: usize = 20;
const SPARED_FOR: Duration = Duration::from_secs(3600);

pub struct Archive {
    folder: PathBuf,
    pub is_routers: bool,
    marks: Mutex<Marks>,
    /// The bundle of a router's own files, as they were when it read them.
    pub own: Mutex<Option<Digest>>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Marks {
    /// The latest that a router knows to be committed.
    pub head: Option<Head>,
    /// One that was committed too, elsewhere and at the same time, and lost.
    pub clash: Option<Head>,
    /// The latest that this node has put in force.
    pub adopted: Option<Head>,
    /// The fingerprint that its own files had then. `None` once they have changed, and so count instead.
    pub own_files: Option<Digest>,
    pub pools: Pools,
}

impl Marks {
    /// Does nothing unless `stands` is the head, since the next change settles a clash.
    pub fn note_clash(&mut self, stands: &Head, lost: &Head) {
        if self.head.as_ref() == Some(stands)
            && self.clash.replace(lost.clone()).as_ref() != Some(lost)
        {
            tracing::error!(
                "two configs were applied at once: {} stands, and `waypost rollback --to {}` brings the other back",
                stands.id.short(),
                lost.id.short()
            );
        }
    }
}

impl Archive {
    pub fn open(state_dir: &Path, is_routers: bool) -> anyhow::Result<Self> {
        let folder = state_dir.join("configs");
        Ok(Self {
            marks: files::load(&folder.join("marks.json"))?.unwrap_or_else(Marks::default).into(),
            folder,
            is_routers,
            own: None.into(),
        })
    }

    pub fn marks(&self) -> Marks {
        self.marks.lock().clone()
    }

    pub fn clash(&self) -> Option<Head> {
        self.marks.lock().clash.clone()
    }

    /// The change holds even if it cannot be stored.
    pub fn mark(&self, change: impl FnOnce(&mut Marks)) -> anyhow::Result<()> {
        let mut marks = self.marks.lock();
        let before = marks.clone();
        change(&mut marks);
        if *marks == before {
            return Ok(());
        }
        files::create_private_dir(&self.folder)?;
        files::save(&self.folder.join("marks.json"), &*marks)
    }

    /// Takes a committed bundle as the head if it is the greater, and notes if neither follows from the other.
    pub fn consider(&self, bundle: &Bundle) -> anyhow::Result<()> {
        self.mark(|marks| {
            let ours = marks.head.as_ref().and_then(|head| self.bundle(&head.id).ok());
            let ours = ours.as_ref().unwrap_or(bundle);
            let (lesser, greater) =
                if ours.head() < bundle.head() { (ours, bundle) } else { (bundle, ours) };
            if marks.head.replace(greater.head()) != Some(greater.head()) {
                marks.clash = None;
            }
            if lesser.id != greater.id
                && !greater.lineage.contains(&lesser.id)
                && greater.number - lesser.number < LINEAGE as u64
            {
                marks.note_clash(&greater.head(), &lesser.head());
            }
        })
    }

    pub fn bundle(&self, id: &Digest) -> anyhow::Result<Bundle> {
        let path = self.place("bundles", id);
        let bundle = fs::read_to_string(&path)
            .map_err(Into::into)
            .and_then(Bundle::parse)
            .with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(bundle.id == *id, "{} has been changed or damaged", path.display());
        Ok(bundle)
    }

    pub fn file(&self, digest: &Digest) -> anyhow::Result<Vec<u8>> {
        let path = self.place("files", digest);
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(Digest::of(&bytes) == *digest, "{} has been changed or damaged", path.display());
        Ok(bytes)
    }

    pub fn put_bundle(&self, bundle: &Bundle) -> anyhow::Result<()> {
        self.put("bundles", &bundle.id, bundle.json.as_bytes())
    }

    pub fn put_file(&self, digest: &Digest, bytes: &[u8]) -> anyhow::Result<()> {
        self.put("files", digest, bytes)
    }

    /// The files that this node needs of it, and lacks.
    pub fn lacking(&self, bundle: &Bundle) -> Vec<Digest> {
        self.needed(bundle)
            .map(|(_, file)| &file.digest)
            .filter(|digest| self.file(digest).is_err())
            .cloned()
            .collect()
    }

    /// Gets whatever it lacks of a bundle.
    pub async fn fetch(
        self: &std::sync::Arc<Self>,
        id: &Digest,
        source: &Source<'_>,
    ) -> anyhow::Result<Bundle> {
        let bundle = match self.bundle(id) {
            Ok(bundle) => bundle,
            Err(_) => source.bundle(id).await?,
        };
        let (archive, copy) = (self.clone(), bundle.clone());
        for digest in tokio::task::spawn_blocking(move || {
            archive.put_bundle(&copy).map(|()| archive.lacking(&copy))
        })
        .await??
        {
            let (archive, bytes) = (self.clone(), source.file(&digest).await?);
            tokio::task::spawn_blocking(move || archive.put_file(&digest, &bytes)).await??;
        }
        Ok(bundle)
    }

    /// Lays its files out under their names. `path` is that of the node's own config.
    pub fn config(&self, bundle: &Bundle, path: &Path) -> anyhow::Result<Config> {
        let tree = self.place("trees", &bundle.id);
        for (name, File { digest, .. }) in self.needed(bundle) {
            let (place, bytes) = (tree.join(name), self.file(digest)?);
            if fs::read(&place).is_ok_and(|known| known == bytes) {
                continue;
            }
            files::create_private_dir(place.parent().unwrap_or(&tree))?;
            let _ = fs::remove_file(&place);
            fs::hard_link(self.place("files", digest), &place)
                .or_else(|_| files::write(&place, &bytes))?;
        }
        bundle.config(path, &tree)
    }

    /// The latest first. Of those that were only tried, none.
    pub fn history(&self) -> Vec<Bundle> {
        let Marks { head, clash, adopted, .. } = self.marks();
        let last = head.or(adopted).and_then(|head| self.bundle(&head.id).ok());
        let lineage = last
            .iter()
            .flat_map(|last| [&last.id].into_iter().chain(&last.lineage))
            .take(if self.is_routers { HISTORY } else { 1 });
        let mut all: Vec<_> = lineage
            .chain(clash.iter().map(|it| &it.id))
            .filter_map(|id| self.bundle(id).ok())
            .collect();
        let own = all
            .iter()
            .filter_map(|it| self.bundle(it.replaces.as_ref()?).ok())
            .filter(|it| it.number == 0)
            .collect::<Vec<_>>();
        all.extend(own);
        all
    }

    pub fn prune(&self) {
        let in_use =
            self.marks().adopted.map(|it| it.id).into_iter().chain(self.own.lock().clone());
        let kept = self.history().into_iter().chain(in_use.filter_map(|id| self.bundle(&id).ok()));
        let kept: HashSet<_> = kept
            .flat_map(|it| {
                it.files
                    .values()
                    .map(|file| file.digest.to_string())
                    .chain([it.id.to_string()])
                    .collect::<Vec<_>>()
            })
            .collect();
        for entry in ["bundles", "files", "trees"]
            .iter()
            .flat_map(|kind| fs::read_dir(self.folder.join(kind)))
            .flatten()
            .flatten()
        {
            let is_old = entry
                .metadata()
                .and_then(|it| it.modified())
                .is_ok_and(|at| at.elapsed().is_ok_and(|age| age > SPARED_FOR));
            if is_old && !kept.contains(&*entry.file_name().to_string_lossy()) {
                let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
            }
        }
    }

    fn needed<'a>(&self, bundle: &'a Bundle) -> impl Iterator<Item = (&'a String, &'a File)> {
        bundle.files.iter().filter(|(_, file)| self.is_routers || !file.is_for_routers)
    }

    fn put(&self, kind: &str, digest: &Digest, bytes: &[u8]) -> anyhow::Result<()> {
        let path = self.place(kind, digest);
        if fs::read(&path).is_ok_and(|known| known == bytes) {
            return Ok(());
        }
        files::create_private_dir(&self.folder.join(kind))?;
        files::write(&path, bytes)
    }

    fn place(&self, kind: &str, digest: &Digest) -> PathBuf {
        self.folder.join(kind).join(digest.to_string())
    }
}
