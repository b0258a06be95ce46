//! A node's purge log on disk.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::log::{Change, Entry, Head};

/// The format's version is in the name, so that a release never misreads another's file.
const FILE: &str = "purges-v1.redb";
const HEAD: TableDefinition<(), &[u8]> = TableDefinition::new("head");
const ENTRIES: TableDefinition<u64, &[u8]> = TableDefinition::new("entries");
/// The log is in memory already, so the file is read only at start.
const CACHE_BYTES: usize = 1 << 20;

/// The file, to which a change is written whole or not at all.
pub struct Journal {
    path: PathBuf,
    /// Closed after a failed write, since redb refuses further ones until it is opened again.
    database: Option<Database>,
}

impl Journal {
    /// Reads the log in `dir`. A damaged file is set aside, and an empty log takes its place.
    pub fn open(dir: &Path) -> anyhow::Result<(Journal, Head, Vec<Entry>)> {
        let path = dir.join(FILE);
        let read = || -> anyhow::Result<_> {
            std::fs::create_dir_all(dir)?;
            let database = open(&path)?;
            let (head, entries) = read(&database)?;
            Ok((Journal { path: path.clone(), database: Some(database) }, head, entries))
        };
        let opened = read().or_else(|error| {
            if !is_damage(&error) {
                return Err(error);
            }
            let aside = path.with_extension("damaged");
            tracing::warn!(%error, kept = %aside.display(), "the purge log is damaged; starting anew");
            std::fs::rename(&path, aside)?;
            read()
        });
        opened.with_context(|| {
            let advice = "check that the folder is writable and that no other node uses it";
            format!("cannot open the purge log {}; {advice}", path.display())
        })
    }

    /// Returns once `change` would survive a power cut.
    pub fn write(&mut self, change: &Change) -> anyhow::Result<()> {
        let written = (|| {
            let database = self.database.take().map_or_else(|| reopen(&self.path), Ok)?;
            write(&database, change).map(|()| self.database = Some(database))
        })();
        written.with_context(|| format!("cannot write the purge log {}", self.path.display()))
    }
}

fn open(path: &Path) -> anyhow::Result<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    Ok(builder.create(path).map_err(redb::Error::from)?)
}

fn reopen(path: &Path) -> anyhow::Result<Database> {
    if !path.exists() {
        // An empty file would pass for the whole log at the next start.
        bail!("the file has gone; restart the node");
    }
    open(path)
}

fn is_damage(error: &anyhow::Error) -> bool {
    match error.downcast_ref::<redb::Error>() {
        Some(redb::Error::Io(error)) => {
            matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof)
        }
        Some(redb::Error::Corrupted(_) | redb::Error::UpgradeRequired(_)) => true,
        _ => error.is::<serde_json::Error>(),
    }
}

fn read(database: &Database) -> anyhow::Result<(Head, Vec<Entry>)> {
    let transaction = database.begin_read()?;
    let head = match transaction.open_table(HEAD) {
        Err(redb::TableError::TableDoesNotExist(_)) => return Ok(Default::default()),
        table => serde_json::from_slice(table?.get(())?.context("it has no head")?.value())?,
    };
    let table = transaction.open_table(ENTRIES)?;
    let entries = table.iter()?.map(|row| Ok(serde_json::from_slice(row?.1.value())?));
    Ok((head, entries.collect::<anyhow::Result<_>>()?))
}

fn write(database: &Database, change: &Change) -> anyhow::Result<()> {
    let transaction = database.begin_write()?;
    transaction.open_table(HEAD)?.insert((), &*serde_json::to_vec(&change.head)?)?;
    let mut entries = transaction.open_table(ENTRIES)?;
    // A write that was reported as failed may have landed after all.
    entries.retain_in(change.follows + 1.., |_, _| false)?;
    for entry in &change.added {
        entries.insert(entry.count, &*serde_json::to_vec(entry)?)?;
    }
    entries.retain_in(..=change.trim_through, |_, _| false)?;
    drop(entries);
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::purge::log::{Excerpt, Log, Mark};
    use crate::fleet::purge::position::Position;
    use crate::fleet::purge::{Mode, Purge, Target};

    /// Writes `rounds` times 100 purges to a log with room for 150.
    fn fill(dir: &Path, rounds: u64) {
        let purge = Purge {
            service: "s".into(),
            target: Target::Service,
            mode: Mode::Hard,
            from_sibling: false,
        };
        let (mut journal, head, entries) = Journal::open(dir).unwrap();
        let mut log = Log::new(head, entries, 150 * purge.weight());
        for round in 0..rounds {
            let after = Position { epoch: 1, sequence: round * 100 };
            let excerpt =
                Excerpt { router: "r".into(), after, purges: vec![(Mark(0), purge.clone()); 100] };
            let change = log.plan(vec![excerpt]).unwrap();
            journal.write(&change).unwrap();
            log.commit(change);
        }
    }

    #[test]
    fn the_file_holds_what_the_log_holds_and_no_more() {
        let dir = tempfile::tempdir().unwrap();
        fill(dir.path(), 5);
        let (_, head, entries) = Journal::open(dir.path()).unwrap();
        assert_eq!((head.count, head.purged_below), (500, 350));
        assert!(entries.iter().map(|entry| entry.count).eq(351..=500));
    }

    #[test]
    fn a_damaged_file_gives_a_whole_log_or_an_empty_one() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(FILE);
        fill(dir.path(), 1);
        let whole = std::fs::read(&path).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut emptied = 0;
        for round in 0..40 {
            let mut bytes = whole.clone();
            match round % 4 {
                0 => bytes.truncate(rng.usize(..bytes.len())),
                1 => bytes[rng.usize(..320)] ^= 0xff,
                _ => (0..20).for_each(|_| bytes[rng.usize(..whole.len())] ^= 0xff),
            }
            std::fs::write(&path, bytes).unwrap();
            let (_, head, entries) = Journal::open(dir.path()).unwrap();
            assert_eq!(head.count, entries.len() as u64, "round {round}");
            emptied += usize::from(entries.is_empty());
        }
        assert!(emptied >= 10, "{emptied}");
    }

    #[test]
    fn a_file_in_use_is_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let _first = Journal::open(dir.path()).unwrap();
        let error = Journal::open(dir.path()).err().unwrap();
        assert!(error.to_string().contains("no other node"), "{error}");
        assert!(dir.path().join(FILE).exists());
    }
}
