//! The purges that one node holds, in the order in which it learnt of them. No I/O and no clock.
//!
//! A change is planned first and committed afterwards, so that it can reach the disk in between.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::index::Index;
use super::position::{Position, Seen};
use super::{Purge, Stamp, Verdict};

/// The most that a log holds, by [`Purge::weight`]: about 100,000 purges of ordinary URLs.
pub const MAX_WEIGHT: usize = 16 << 20;
/// The starts of an edge that a stored copy outlives without being revalidated.
const MAX_RUNS: usize = 256;

/// A bounded copy of every router's log.
pub struct Log {
    head: Head,
    entries: VecDeque<Entry>,
    index: Index,
    weight: usize,
    max_weight: usize,
}

/// Everything about a log but its entries.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub seen: Seen,
    /// For each router, the mark of the purge at `seen`, if this node had that purge.
    pub marks: BTreeMap<Arc<str>, Mark>,
    /// For each router, the last purge that this log can no longer pass on.
    trimmed: Seen,
    /// Rises with everything that may change a verdict. It means nothing to another node.
    pub count: u64,
    /// A copy stamped with a lower count may match a purge that is not here.
    pub purged_below: u64,
    /// A copy stamped with a lower count is older than a log that its router has lost.
    doubted_below: u64,
    /// The starts of this node, oldest first.
    runs: VecDeque<Run>,
    /// The count when the last whole sweep of the store began.
    #[serde(default)]
    swept: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Run {
    id: u64,
    /// The count that the next run found on disk.
    reached: Option<u64>,
}

/// One purge, with its place in its router's log and in this one.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub count: u64,
    router: Arc<str>,
    position: Position,
    mark: Mark,
    purge: Purge,
}

/// A random number that a router gives a purge. It tells apart two purges that got one position
/// because the router's file was put back to an older state between them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark(pub u32);

/// Consecutive purges of one router's log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Excerpt {
    pub router: Arc<str>,
    /// The position just before the first purge.
    pub after: Position,
    pub purges: Vec<(Mark, Purge)>,
}

/// What a log lacks, or as much of it as fits in one reply.
#[derive(Default, Serialize, Deserialize)]
pub struct Page {
    pub excerpts: Vec<Excerpt>,
    pub more: bool,
}

/// A planned step from one state of a log to the next.
pub struct Change {
    /// The count before the step.
    pub follows: u64,
    pub head: Head,
    pub added: Vec<Entry>,
    /// The entries up to this count go.
    pub trim_through: u64,
    /// Routers some of whose purges this node will never learn.
    pub gaps: Vec<Arc<str>>,
}

impl Log {
    pub fn new(head: Head, entries: Vec<Entry>, max_weight: usize) -> Log {
        let (index, weight) = (Index::default(), 0);
        let mut log = Log { head, entries: VecDeque::new(), index, weight, max_weight };
        entries.into_iter().for_each(|entry| log.push(entry));
        log
    }

    pub fn head(&self) -> &Head {
        &self.head
    }

    /// The weight of the purges that no sweep has seen.
    pub fn unswept_weight(&self) -> usize {
        let unswept = self.entries.iter().filter(|entry| entry.count > self.head.swept);
        unswept.map(|entry| entry.purge.weight()).sum()
    }

    /// Records that every stored copy has been judged by the purges up to `count`.
    pub fn plan_swept(&self, count: u64) -> Change {
        let mut change = self.unchanged();
        change.head.swept = count;
        change
    }

    /// Records a start of the node. The run before it may have stamped copies with counts that
    /// never reached the disk, and that other purges will now take.
    pub fn plan_run(&self, id: u64) -> Change {
        let mut change = self.unchanged();
        let runs = &mut change.head.runs;
        if let Some(last) = runs.back_mut() {
            last.reached = Some(self.head.count);
        }
        runs.push_back(Run { id, reached: None });
        if runs.len() > MAX_RUNS {
            runs.pop_front();
        }
        change
    }

    /// Takes in what is new in `excerpts`, if anything is.
    pub fn plan(&self, excerpts: Vec<Excerpt>) -> Option<Change> {
        let mut change = self.unchanged();
        excerpts.into_iter().for_each(|excerpt| change.take_in(excerpt));
        let mut weight = self.weight + change.weight();
        for entry in self.entries.iter().chain(&change.added) {
            if weight <= self.max_weight {
                break;
            }
            weight -= entry.purge.weight();
            change.trim_through = entry.count;
            change.head.trimmed.advance(&entry.router, entry.position);
        }
        change.head.purged_below = change.head.purged_below.max(change.trim_through);
        (change.head != self.head).then_some(change)
    }

    pub fn commit(&mut self, change: Change) {
        self.head = change.head;
        change.added.into_iter().for_each(|entry| self.push(entry));
        while let Some(entry) = self.entries.pop_front_if(|e| e.count <= change.trim_through) {
            self.weight -= entry.purge.weight();
            self.index.forget(&entry.purge, entry.count);
        }
    }

    /// What a node that has seen `theirs` lacks: purges of `max_weight`, and at most one beyond.
    pub fn page(&self, theirs: &Seen, max_weight: usize) -> Page {
        let mut excerpts = BTreeMap::new();
        let mut wanted = 0;
        for (router, ours) in self.head.seen.iter().filter(|(r, ours)| !theirs.has(r, *ours)) {
            let start = Position { epoch: ours.epoch, sequence: 0 };
            let known = [theirs.get(router), self.head.trimmed.get(router)];
            let after = known.into_iter().flatten().fold(start, Position::max);
            wanted += ours.sequence.saturating_sub(after.sequence) as usize;
            excerpts.insert(router, Excerpt { router: router.clone(), after, purges: Vec::new() });
        }
        // From the newest back, because a follower is nearly always just a few purges behind.
        let is_wanted = |e: &&Entry| excerpts.get(&e.router).is_some_and(|x| e.position > x.after);
        let mut lacking: Vec<_> =
            self.entries.iter().rev().filter(is_wanted).take(wanted).collect();
        let mut weight = 0;
        while let Some(entry) = lacking.pop_if(|_| weight < max_weight) {
            weight += entry.purge.weight();
            if let Some(excerpt) = excerpts.get_mut(&entry.router) {
                excerpt.purges.push((entry.mark, entry.purge.clone()));
            }
        }
        Page { excerpts: excerpts.into_values().collect(), more: !lacking.is_empty() }
    }

    /// Whether a node that has read `router`'s log up to `theirs` knows of a purge that this log
    /// never had. `mark` is that of the last one it read.
    pub fn lacks(&self, router: &str, theirs: Position, mark: Option<Mark>) -> bool {
        let ours = self.head.seen.get(router);
        if ours.is_none_or(|ours| ours < theirs || ours.epoch != theirs.epoch) {
            return ours < Some(theirs);
        }
        let differs = |ours: &Mark| mark.is_some_and(|mark| mark != *ours);
        if ours == Some(theirs) {
            return self.head.marks.get(router).is_some_and(differs);
        }
        let mut earlier = self.entries.iter().rev().filter(|entry| *entry.router == *router);
        let entry = earlier.find(|entry| entry.position <= theirs);
        entry.is_some_and(|entry| entry.position == theirs && differs(&entry.mark))
    }

    pub fn verdict(
        &self,
        service: &str,
        key: &str,
        tags: impl IntoIterator<Item: AsRef<str>>,
        stamp: Stamp,
    ) -> Verdict {
        let Some(run) = self.head.runs.iter().rfind(|run| run.id == stamp.run) else {
            return Verdict::Purged;
        };
        let count = run.reached.map_or(stamp.count, |reached| reached.min(stamp.count));
        let latest = self.index.latest(service, key, tags);
        if count < latest.hard.max(self.head.purged_below) {
            Verdict::Purged
        } else if count < self.head.doubted_below {
            Verdict::Doubted
        } else if count < latest.soft {
            Verdict::Soft
        } else {
            Verdict::Intact
        }
    }

    /// Whether any purge that is still held names the object.
    pub fn names(
        &self,
        service: &str,
        key: &str,
        tags: impl IntoIterator<Item: AsRef<str>>,
    ) -> bool {
        self.index.latest(service, key, tags) != Default::default()
    }

    /// Those that came after the log had this count, oldest first.
    pub fn since(&self, count: u64) -> impl Iterator<Item = &Purge> {
        self.entries
            .range(self.entries.partition_point(|entry| entry.count <= count)..)
            .map(|entry| &entry.purge)
    }

    fn unchanged(&self) -> Change {
        let (follows, head) = (self.head.count, self.head.clone());
        Change { follows, head, added: Vec::new(), trim_through: 0, gaps: Vec::new() }
    }

    fn push(&mut self, entry: Entry) {
        self.weight += entry.purge.weight();
        self.index.insert(&entry.purge, entry.count);
        self.entries.push_back(entry);
    }
}

impl Change {
    pub fn weight(&self) -> usize {
        self.added.iter().map(|entry| entry.purge.weight()).sum()
    }

    fn take_in(&mut self, Excerpt { router, after, purges }: Excerpt) {
        let head = &mut self.head;
        let start = Position { epoch: after.epoch, sequence: 0 };
        let known = head.seen.get(&router).unwrap_or(start);
        if known.max(start) < after {
            head.count += 1;
            head.purged_below = head.count;
            head.trimmed.advance(&router, after);
            self.gaps.push(router.clone());
        } else if known < start {
            // Nobody can tell whether the lost log had more. It seldom did, and refetching
            // everything would flood the origin, so copies are revalidated instead.
            head.count += 1;
            head.doubted_below = head.count;
            self.gaps.push(router.clone());
        }
        if known < after {
            head.marks.remove(&router);
        }
        let mut position = after;
        for (mark, purge) in purges {
            position.sequence = position.sequence.saturating_add(1);
            if position > known {
                head.count += 1;
                head.marks.insert(router.clone(), mark);
                self.added.push(Entry {
                    count: head.count,
                    router: router.clone(),
                    position,
                    mark,
                    purge,
                });
            }
        }
        head.seen.advance(&router, position);
    }
}

#[cfg(test)]
mod tests;
