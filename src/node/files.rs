//! Small files of a node's own: private, versioned, and replaced whole or not at all.

use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::text;

const VERSION: u32 = 1;
const MAX_BYTES: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    data: T,
}

pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Makes the folder in which an operator's file goes.
pub fn create_folder_of(path: &Path) -> anyhow::Result<()> {
    let folder = folder_of(path);
    std::fs::create_dir_all(folder)
        .with_context(|| format!("cannot make the folder {}", folder.display()))
}

/// `None` if the file does not exist.
pub fn load<T: DeserializeOwned>(path: &Path) -> anyhow::Result<Option<T>> {
    let read = || {
        let text = match text::read(path, MAX_BYTES) {
            Err(text::Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(None);
            }
            text => text?,
        };
        let Versioned::<serde_json::Value> { version, data } = serde_json::from_str(&text)?;
        ensure!(version == VERSION, "it has format {version}, from a later release");
        Ok(Some(serde_json::from_value(data)?))
    };
    read().with_context(|| {
        format!("cannot read {}; restore it, or delete it to start afresh", path.display())
    })
}

/// Writes with mode 0600, and returns once the file would survive a power cut.
pub fn save(path: &Path, data: &impl Serialize) -> anyhow::Result<()> {
    write(path, &encode(data)?)
}

/// The same, unless the file exists. Returns whether it wrote.
pub fn save_new(path: &Path, data: &impl Serialize) -> anyhow::Result<bool> {
    let bytes = encode(data)?;
    let write = || match staged(path, &bytes)?.persist_noclobber(path) {
        Err(refusal) if refusal.error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        result => result
            .map_err(io::Error::from)
            .and_then(|_| File::open(folder_of(path))?.sync_all())
            .map(|()| true),
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// As [`save`], with any bytes. A file that it replaces keeps its mode and, if that is allowed, its owner.
pub fn write(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    let write = || {
        let path = path.canonicalize().unwrap_or_else(|_| path.into());
        let file = staged(&path, bytes)?;
        if let Ok(old) = path.metadata() {
            let _ = std::os::unix::fs::fchown(&file, Some(old.uid()), Some(old.gid()));
            file.as_file().set_permissions(old.permissions())?;
        }
        file.persist(&path)?;
        File::open(folder_of(&path))?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

fn encode(data: &impl Serialize) -> serde_json::Result<Vec<u8>> {
    serde_json::to_vec_pretty(&Versioned { version: VERSION, data })
}

fn staged(path: &Path, bytes: &[u8]) -> io::Result<tempfile::NamedTempFile> {
    let mut file = tempfile::NamedTempFile::new_in(folder_of(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all().map(|()| file)
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_saved_file_is_private_and_a_later_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("x.json");
        assert_eq!(load::<u8>(&path).unwrap(), None);
        save(&path, &7).unwrap();
        assert_eq!(load::<u8>(&path).unwrap(), Some(7));
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        std::fs::write(&path, r#"{"version": 2, "data": []}"#).unwrap();
        assert!(format!("{:#}", load::<u8>(&path).unwrap_err()).contains("later release"));
    }
}
