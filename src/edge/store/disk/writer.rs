//! The thread that makes every change to the files.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::MutexGuard;
use tokio::sync::oneshot;

use super::format::{Entry, Record};
use super::index::Located;
use super::segment::Segment;
use super::shared::{Job, Shared, State, Ticket, is_lost};
use super::sizes::ENTRY_BYTES;
use crate::edge::store::{Key, Value};

/// How long a write waits for others to share its system calls.
const LINGER: Duration = Duration::from_millis(50);
/// How often a failed disk is tried again.
const RETRY: Duration = Duration::from_secs(1);

pub struct Writer<V> {
    shared: Arc<Shared<V>>,
    active: Option<Segment>,
    next_segment: u32,
    /// Segments with erasures that a power cut could undo; `Some` too if a file was deleted.
    unsynced: Option<BTreeSet<u32>>,
    tried: Instant,
    made_room: Option<Instant>,
    /// Entries and bytes.
    reported: [i64; 2],
    index_takes: Box<dyn Fn(usize) + Send>,
}

struct Batch<V> {
    writes: Vec<(Key, Arc<V>, Ticket)>,
    flushes: Vec<oneshot::Sender<io::Result<()>>>,
    last: bool,
}

impl<V: Value> Writer<V> {
    pub fn spawn(
        shared: Arc<Shared<V>>,
        next_segment: u32,
        index_takes: Box<dyn Fn(usize) + Send>,
    ) -> io::Result<()> {
        // The last run may have been killed between an erasure and its sync.
        let unsynced = Some(shared.folder.segments()?);
        let tried = Instant::now();
        let mut writer = Self {
            shared,
            active: None,
            next_segment,
            unsynced,
            tried,
            made_room: None,
            reported: [0; 2],
            index_takes,
        };
        writer.report();
        std::thread::Builder::new().name("disk-writer".into()).spawn(|| writer.run()).map(drop)
    }

    fn run(mut self) {
        loop {
            let Batch { writes, flushes, last } = self.next_batch();
            let written = self.write(writes);
            self.note(written);
            let mut erased = self.erase();
            if !flushes.is_empty() {
                erased = erased.and_then(|()| self.sync());
            }
            self.report();
            for flush in flushes {
                let copy = |error: &io::Error| io::Error::new(error.kind(), error.to_string());
                // The caller may have stopped waiting.
                let _ = flush.send(erased.as_ref().copied().map_err(copy));
            }
            if last {
                return;
            }
            let tidied = erased.and_then(|()| self.compact()).and_then(|()| self.retry());
            self.note(tidied);
        }
    }

    fn next_batch(&self) -> Batch<V> {
        let Shared { wake_writer, sizes, .. } = &*self.shared;
        let mut state = self.state();
        state.busy_since = None;
        if !state.urgent && state.jobs.is_empty() {
            wake_writer.wait_for(&mut state, RETRY);
        }
        if !state.urgent && !state.jobs.is_empty() && state.job_bytes < sizes.batch {
            wake_writer.wait_for(&mut state, LINGER);
        }
        state.busy_since = Some(Instant::now());
        let (mut writes, mut flushes, mut bytes) = (Vec::new(), Vec::new(), 0);
        while bytes < sizes.batch {
            match state.jobs.pop_front() {
                Some(Job::Write(key, value, ticket)) => {
                    bytes += ticket.room.num_permits();
                    writes.push((key, value, ticket));
                }
                Some(Job::Flush(done)) => flushes.push(done),
                None => break,
            }
        }
        state.job_bytes -= bytes;
        state.urgent &= !state.jobs.is_empty();
        writes.retain(|(key, value, _)| state.is_queued(key, value));
        Batch { writes, flushes, last: state.closed && state.jobs.is_empty() }
    }

    fn write(&mut self, writes: Vec<(Key, Arc<V>, Ticket)>) -> io::Result<()> {
        let encode = |(key, value, _): &(Key, Arc<V>, _)| Record::encode(*key, &**value);
        let records: Vec<_> = writes.iter().map(encode).collect();
        let encoded: Vec<_> = records.iter().map(Option::is_some).collect();
        let appended = self.append(&records.into_iter().flatten().collect::<Vec<_>>());
        let mut entries = appended.iter().flatten().copied();
        for ((key, value, ticket), encoded) in writes.iter().zip(encoded) {
            let entry = encoded.then(|| entries.next()).flatten();
            let mut state = self.state();
            if !state.is_queued(key, value) {
                state.index.disown(entry.map(|entry| entry.slot));
                continue;
            }
            state.queued.remove(key);
            match entry {
                Some(entry) => state.index.insert(entry, ticket.fetch_time),
                None => {
                    // The value that it was to replace must not show through.
                    state.index.remove(key);
                    self.shared.metrics.skipped.inc();
                }
            }
        }
        appended.map(drop)
    }

    fn append(&mut self, records: &[Record]) -> io::Result<Vec<Entry>> {
        if records.is_empty() {
            return Ok(Vec::new());
        }
        let usable = |it: &Segment| it.bytes() < self.shared.sizes.segment && it.is_linked();
        let mut segment = match self.active.take().filter(usable) {
            Some(segment) => segment,
            None => {
                let id = self.next_segment;
                self.next_segment = id.wrapping_add(1);
                // Known before it is made, so that half a segment is deleted too.
                self.state().index.measure(id, 0);
                Segment::create(&self.shared.folder, id)?
            }
        };
        let appended = segment.append(records);
        self.state().index.measure(segment.id, segment.bytes());
        match &appended {
            Ok(entries) => {
                self.shared.metrics.written.inc_by(entries.iter().map(Entry::bytes).sum());
                self.active = Some(segment);
            }
            // Rows that the index knows nothing of could never be erased.
            Err(_) if segment.roll_back().is_err() => self.state().index.abandon(segment.id),
            Err(_) => {}
        }
        appended
    }

    /// Takes what has left the index out of the files. What fails is tried again next time.
    fn erase(&mut self) -> io::Result<()> {
        let mut outcome = Ok(());
        let empty = self.state().index.empty_segments();
        for segment in empty {
            self.active.take_if(|active| active.id == segment);
            self.unsynced.get_or_insert_default().remove(&segment);
            match self.shared.folder.delete(segment) {
                Ok(()) => self.state().index.forget(segment),
                Err(error) => outcome = Err(error),
            }
        }
        let mut dead = self.state().index.take_dead();
        dead.sort_unstable();
        for slots in dead.chunk_by(|a, b| a.segment == b.segment) {
            self.unsynced.get_or_insert_default().insert(slots[0].segment);
            if let Err(error) = self.shared.folder.erase(slots[0].segment, slots) {
                self.state().index.disown(slots.iter().copied());
                outcome = Err(error);
            }
        }
        outcome
    }

    fn sync(&mut self) -> io::Result<()> {
        if let Some(segments) = &self.unsynced {
            self.shared.folder.sync(segments)?;
        }
        self.unsynced = None;
        Ok(())
    }

    /// Empties the sparsest segments into the active one until the files are small enough.
    fn compact(&mut self) -> io::Result<()> {
        let Shared { sizes, health, .. } = &*self.shared.clone();
        while health.is_good() && self.state().index.file_bytes() > sizes.files {
            let Some(segment) = self.state().index.sparsest_segment() else { break };
            self.active.take_if(|active| active.id == segment);
            let mut residents = self.shared.residents(segment)?.into_iter().peekable();
            while residents.peek().is_some() {
                self.state().busy_since = Some(Instant::now());
                self.relocate(&mut residents)?;
            }
            // What is left has lost its row.
            self.state().index.abandon(segment);
            self.erase()?;
        }
        Ok(())
    }

    /// Moves one batch. Records are copied as they are, so damage is still found when they are read.
    fn relocate(&mut self, residents: &mut impl Iterator<Item = Located>) -> io::Result<()> {
        let (mut sources, mut records, mut bytes) = (Vec::new(), Vec::new(), 0);
        while bytes < self.shared.sizes.batch {
            let Some(at) = residents.next() else { break };
            match self.shared.read_record(at) {
                Ok(front) => {
                    let Entry { key, digest, .. } = at.entry;
                    bytes += front.len();
                    records.push(Record { key, digest, front, body: Bytes::new() });
                    sources.push(at);
                }
                Err(error) if is_lost(&error) => self.shared.drop_damaged(at),
                Err(error) => return Err(error),
            }
        }
        for (from, to) in sources.into_iter().zip(self.append(&records)?) {
            self.state().index.relocate(from, to);
        }
        Ok(())
    }

    fn retry(&mut self) -> io::Result<()> {
        let Shared { health, folder, sizes, .. } = &*self.shared;
        if !health.is_good() && self.tried.elapsed() >= RETRY {
            self.tried = Instant::now();
            folder.probe(sizes.batch)?;
            health.recover();
        }
        Ok(())
    }

    fn note(&mut self, outcome: io::Result<()>) {
        let Err(error) = outcome else { return };
        if self.shared.health.fail(&error) {
            self.tried = Instant::now();
        }
        // On a file system smaller than `cache.disk`, nothing else would ever make room. One
        // segment may not be enough, but the writes that were queued must not cost one each.
        let full = matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
        if full && self.made_room.is_none_or(|at| at.elapsed() >= RETRY) {
            self.made_room = Some(Instant::now());
            let index = &mut self.state().index;
            index.oldest_segment().into_iter().for_each(|segment| index.abandon(segment));
        }
    }

    fn report(&mut self) {
        let state = self.state();
        let (entries, bytes) = (state.index.entries(), state.index.file_bytes());
        drop(state);
        // The gauges are sums over all disks.
        let [old_entries, old_bytes] =
            std::mem::replace(&mut self.reported, [entries as i64, bytes as i64]);
        let gauges = &self.shared.metrics.disk;
        gauges.entries.add(entries as i64 - old_entries);
        gauges.bytes.add(bytes as i64 - old_bytes);
        (self.index_takes)(gauges.entries.get() as usize * ENTRY_BYTES);
    }

    fn state(&self) -> MutexGuard<'_, State<V>> {
        self.shared.state.lock()
    }
}
