//! A config with the files that it names, as one numbered and signed whole.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, ensure};
use data_encoding::HEXLOWER;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::identity::Identity;
use crate::config::Config;
use crate::zone;

pub const MAX_FILE_BYTES: usize = 256 << 20;
/// Ancestors that a bundle names.
pub const LINEAGE: usize = 64;
const FORMAT: u32 = 1;

/// A SHA-256, in hex.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Digest(String);

/// Of two, the greater is the one that the fleet runs.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Head {
    pub number: u64,
    pub id: Digest,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Contents {
    pub format: u32,
    /// Zero for a node's own files.
    pub number: u64,
    /// The bundles that it follows, the latest first.
    pub lineage: Vec<Digest>,
    /// What was running when it was made.
    pub replaces: Option<Digest>,
    /// Unix seconds.
    pub made: u64,
    pub note: String,
    /// The text that it adds to the config, if it only lets an edge join.
    pub joined: Option<String>,
    pub config: String,
    /// By [`name_of`].
    pub files: BTreeMap<String, File>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct File {
    pub digest: Digest,
    pub is_for_routers: bool,
}

/// It keeps its bytes, which may have fields from a later release.
#[derive(Clone)]
pub struct Bundle {
    pub id: Digest,
    pub json: String,
    contents: Contents,
}

#[derive(Serialize, Deserialize)]
pub struct Signed {
    json: String,
    signature: String,
}

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(HEXLOWER.encode(digest(&SHA256, bytes).as_ref()))
    }

    pub fn short(&self) -> &str {
        &self.0[..8]
    }
}

impl TryFrom<String> for Digest {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        HEXLOWER
            .decode(text.as_bytes())
            .is_ok_and(|bytes| bytes.len() == 32)
            .then_some(Self(text))
            .ok_or("not a SHA-256")
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Contents {
    /// Shows `take` each file, or why it cannot be had. The error that it returns, if any, ends the work.
    pub fn collect(
        config: &Config,
        with_routers_files: bool,
        mut take: impl FnMut(anyhow::Result<(&Digest, Vec<u8>)>) -> anyhow::Result<()>,
    ) -> anyhow::Result<Self> {
        let mut contents =
            Self { format: FORMAT, config: config.text.to_string(), ..Self::default() };
        for file in
            config.clone().files_mut().filter(|file| with_routers_files || !file.is_for_routers)
        {
            let included = if file.is_zone { zone::includes(file.path) } else { Vec::new() };
            for path in included.iter().chain([&*file.path]) {
                match read(path)
                    .with_context(|| format!("cannot put {} in a bundle", path.display()))
                {
                    Ok(bytes) => {
                        let digest = Digest::of(&bytes);
                        take(Ok((&digest, bytes)))?;
                        contents.files.insert(
                            name_of(path, config.folder()),
                            File { digest, is_for_routers: file.is_for_routers },
                        );
                    }
                    Err(error) => take(Err(error))?,
                }
            }
        }
        Ok(contents)
    }

    /// Of what every node has, or with `routers` of what they have.
    pub fn fingerprint(&self, routers: bool) -> Digest {
        let files = self.files.values().filter(|file| routers || !file.is_for_routers);
        Digest::of(files.fold(self.config.clone(), |all, file| all + &file.digest.0).as_bytes())
    }

    /// `path` is where the node has its own config, and `tree` where it has this bundle's files.
    pub fn config(&self, path: &Path, tree: &Path) -> anyhow::Result<Config> {
        let mut config = Config::parse(&self.config, path)?;
        let folder = config.folder().to_owned();
        config.files_mut().for_each(|file| *file.path = tree.join(name_of(file.path, &folder)));
        Ok(config)
    }
}

impl Bundle {
    pub fn new(contents: Contents) -> Self {
        let json = serde_json::to_string(&contents).expect("its keys are strings");
        Self { id: Digest::of(json.as_bytes()), json, contents }
    }

    pub fn parse(json: String) -> anyhow::Result<Self> {
        let contents: Contents = serde_json::from_str(&json).context("the bundle is damaged")?;
        ensure!(
            contents.format == FORMAT,
            "the bundle has format {}, from a later release; upgrade this node",
            contents.format
        );
        let is_inside = |name: &String| {
            Path::new(name).components().all(|it| matches!(it, Component::Normal(_)))
        };
        ensure!(contents.files.keys().all(is_inside), "the bundle names a file outside its folder");
        Ok(Self { id: Digest::of(json.as_bytes()), json, contents })
    }

    pub fn head(&self) -> Head {
        Head { number: self.number, id: self.id.clone() }
    }

    pub fn signed(&self, identity: &Identity) -> Signed {
        Signed { json: self.json.clone(), signature: identity.sign(self.json.as_bytes()) }
    }
}

impl std::ops::Deref for Bundle {
    type Target = Contents;

    fn deref(&self) -> &Contents {
        &self.contents
    }
}

impl Signed {
    pub fn open(self, identity: &Identity) -> anyhow::Result<Bundle> {
        ensure!(
            identity.has_signed(self.json.as_bytes(), &self.signature),
            "the bundle is not signed with this fleet's secret"
        );
        Bundle::parse(self.json)
    }
}

/// Where a bundle has what lies outside the config's folder.
pub const OUTSIDE: &str = "_outside";

/// A file's place in a bundle. It does not depend on where the folder is.
fn name_of(path: &Path, folder: &Path) -> String {
    let mut name = PathBuf::new();
    for component in path.strip_prefix(folder).unwrap_or(path).components() {
        match component {
            Component::Normal(part) => name.push(part),
            Component::ParentDir if name.file_name().is_some_and(|last| last != OUTSIDE) => {
                _ = name.pop()
            }
            Component::CurDir => {}
            _ => name.push(OUTSIDE),
        }
    }
    name.to_string_lossy().into()
}

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let metadata = path.metadata()?;
    ensure!(
        metadata.is_file() && metadata.len() <= MAX_FILE_BYTES as u64,
        "it is not a file of up to 256 MiB"
    );
    Ok(std::fs::read(path)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::Secret;

    #[test]
    fn only_the_fleets_own_unchanged_bundle_opens() {
        let [ours, theirs] = [(); 2].map(|()| Identity::new(&Secret::random().unwrap()).unwrap());
        let bundle = Bundle::new(Contents { format: FORMAT, number: 7, ..Contents::default() });
        assert_eq!(bundle.signed(&ours).open(&ours).unwrap().head(), bundle.head());
        assert!(bundle.signed(&theirs).open(&ours).is_err());
        assert!(
            Signed { json: bundle.json.replace('7', "8"), ..bundle.signed(&ours) }
                .open(&ours)
                .is_err()
        );
        let files =
            [("../x".into(), File { digest: bundle.id.clone(), is_for_routers: false })].into();
        assert!(
            Bundle::parse(Bundle::new(Contents { files, ..Contents::clone(&bundle) }).json)
                .is_err()
        );
    }

    #[test]
    fn a_files_name_stays_within_the_bundle_wherever_the_folder_is() {
        for folder in ["", "cdn", "/etc/waypost"].map(Path::new) {
            let names =
                ["./a/../b", "../../c", "/srv/d"].map(|path| name_of(&folder.join(path), folder));
            assert_eq!(names, ["b", "_outside/_outside/c", "_outside/srv/d"]);
        }
    }
}
