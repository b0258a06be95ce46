//! The cache's folder: numbered segments, each a data file and an index file.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use parking_lot::Mutex;

use super::format::{ERASED, Entry, HEADER, ROW_BYTES, Slot};
use crate::caching::eviction::{Cache, Policy};
use crate::sys::{Uncached, read_rest};

pub const DATA: &str = "data";
pub const INDEX: &str = "index";
/// Data files kept open for reading.
const OPEN_FILES: usize = 256;
/// Long enough for an edge that was just killed to finish dying.
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// The folder, held against other processes until this is dropped.
pub struct Folder {
    path: PathBuf,
    readers: Cache<u32, Arc<File>>,
    /// Keeps a file from entering `readers` as it is deleted, which would pin its space.
    opening: Mutex<()>,
    _lock: File,
}

/// What a segment's index file says.
#[derive(Default)]
pub struct Loaded {
    pub entries: Vec<Entry>,
    /// Rows that are intact, but whose records are not all there.
    pub torn: Vec<Slot>,
    pub damaged: u64,
}

impl Folder {
    pub fn lock(path: &Path) -> anyhow::Result<Self> {
        create(path).context("choose a folder that this user may write to")?;
        // The lock is on the folder itself, so that it needs no space and cannot be tidied away.
        let lock = File::open(path)?;
        let started = Instant::now();
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(error.into()),
                Err(TryLockError::WouldBlock) if started.elapsed() > LOCK_WAIT => {
                    bail!("another edge is using it; stop that one, or use another folder")
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_WAIT / 100),
            }
        }
        let readers = Cache::new(Policy::Sieve, OPEN_FILES);
        Ok(Self { path: path.to_owned(), readers, opening: Mutex::new(()), _lock: lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn file(&self, segment: u32, extension: &str) -> PathBuf {
        self.path.join(format!("{segment:08x}.{extension}"))
    }

    /// Every segment that has either file, oldest first. Other files are not ours to touch.
    pub fn segments(&self) -> io::Result<BTreeSet<u32>> {
        let mut segments = BTreeSet::new();
        for file in fs::read_dir(&self.path)? {
            let path = file?.path();
            let number =
                path.file_stem().and_then(|stem| u32::from_str_radix(stem.to_str()?, 16).ok());
            segments
                .extend(number.filter(|&n| [DATA, INDEX].iter().any(|e| self.file(n, e) == path)));
        }
        Ok(segments)
    }

    /// The size of a segment's two files.
    pub fn size(&self, segment: u32) -> u64 {
        let size = |extension| fs::metadata(self.file(segment, extension)).map_or(0, |it| it.len());
        size(DATA) + size(INDEX)
    }

    pub fn load(&self, segment: u32) -> io::Result<Loaded> {
        let data_bytes = fs::metadata(self.file(segment, DATA))?.len();
        let file = File::open(self.file(segment, INDEX))?;
        let rows = (file.metadata()?.len() / ROW_BYTES as u64).saturating_sub(1);
        let mut file = BufReader::with_capacity(1 << 16, file);
        let mut bytes = ERASED;
        file.read_exact(&mut bytes)?;
        if bytes != HEADER {
            return Err(io::Error::new(
                ErrorKind::InvalidData,
                "it is damaged, or from another version of Waypost",
            ));
        }
        let mut loaded = Loaded::default();
        for row in 0..u32::try_from(rows).map_err(io::Error::other)? {
            file.read_exact(&mut bytes)?;
            match Entry::from_row(&bytes, Slot { segment, row }) {
                Some(entry) if u64::from(entry.offset) + u64::from(entry.length) > data_bytes => {
                    loaded.torn.push(entry.slot);
                }
                Some(entry) => loaded.entries.push(entry),
                None => loaded.damaged += u64::from(bytes != ERASED),
            }
        }
        Ok(loaded)
    }

    /// Reads a record if the kernel has it in memory, which saves the trip to another thread.
    pub fn read_cached(&self, entry: &Entry, record: &mut Vec<u8>) -> bool {
        let Some(file) = self.readers.get(&entry.slot.segment) else { return false };
        read_rest(&file, entry.offset, entry.length as usize, record, Uncached::Fail).is_ok()
    }

    /// Reads what `record` still lacks.
    pub fn read(&self, entry: &Entry, record: &mut Vec<u8>) -> io::Result<()> {
        let segment = entry.slot.segment;
        let file = match self.readers.get(&segment) {
            Some(file) => file,
            None => {
                let _opening = self.opening.lock();
                let file = Arc::new(File::open(self.file(segment, DATA))?);
                self.readers.insert(segment, file.clone(), 1);
                file
            }
        };
        read_rest(&file, entry.offset, entry.length as usize, record, Uncached::Wait)
    }

    /// Overwrites rows of one segment, given in order.
    pub fn erase(&self, segment: u32, slots: &[Slot]) -> io::Result<()> {
        let erase = |file: File| {
            slots.chunk_by(|a, b| a.row + 1 == b.row).try_for_each(|run| {
                file.write_all_at(&ERASED.repeat(run.len()), row_offset(run[0].row))
            })
        };
        unless_gone(File::options().write(true).open(self.file(segment, INDEX)).and_then(erase))
    }

    /// Makes deletions, and the erasures in these segments, outlast a power cut.
    pub fn sync(&self, segments: &BTreeSet<u32>) -> io::Result<()> {
        let mut paths = segments.iter().map(|&n| self.file(n, INDEX)).chain([self.path.clone()]);
        paths.try_for_each(|path| unless_gone(File::open(path).and_then(|file| file.sync_all())))
    }

    pub fn delete(&self, segment: u32) -> io::Result<()> {
        unless_gone(fs::remove_file(self.file(segment, INDEX)))?;
        let _opening = self.opening.lock();
        self.readers.remove(&segment);
        unless_gone(fs::remove_file(self.file(segment, DATA)))
    }

    /// Whether the disk takes `bytes` more.
    pub fn probe(&self, bytes: usize) -> io::Result<()> {
        create(&self.path)?;
        let file = tempfile::tempfile_in(&self.path)?;
        file.write_all_at(&vec![0xff; bytes], 0)?;
        file.sync_data()
    }

    /// The space that the file system has left for this user.
    pub fn free_bytes(&self) -> io::Result<u64> {
        let status = rustix::fs::statvfs(&self.path)?;
        Ok(status.f_bavail.saturating_mul(status.f_frsize))
    }
}

/// Where a row starts in its index file.
pub fn row_offset(row: u32) -> u64 {
    (u64::from(row) + 1) * ROW_BYTES as u64
}

/// Creates the folder if need be. Bodies behind signed URLs are not for other users to read.
pub fn create(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// A file that someone else has deleted holds nothing that could come back.
fn unless_gone(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}
