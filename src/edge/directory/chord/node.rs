//! One node of a Chord ring (Stoica et al., 2003): what it knows, and how it answers. No I/O.

use std::collections::BTreeMap;
use std::time::Instant;

use super::id::Id;
use super::message::{Record, Request, Response, Stage};
use crate::edge::directory::records::Records;

/// With a quarter of 4,096 nodes dead at once, one ring in a million has a node that lost them all.
pub const SUCCESSORS: usize = 16;
/// The owner's successors that keep a copy of a record.
const COPIES: usize = 2;
/// Records that have made this many are going round a ring that is still forming.
const MAX_HOPS: u8 = 32;
/// Of the records that wait for one node. It is above all that a node can keep.
const MAX_WAITING: usize = 1 << 20;

pub struct Node {
    pub id: Id,
    pub predecessor: Option<Id>,
    /// Nearest first. Empty while it is alone.
    pub successors: Vec<Id>,
    pub records: Records,
    /// Until a successor has handed over this node's records.
    pub is_new: bool,
    /// By the least power of two that each stands for. A finger that repeats the last is left out.
    fingers: BTreeMap<u8, Id>,
    next_finger: u8,
    /// The predecessor and the keepers of copies, when those last got all that this node owns.
    copied: (Option<Id>, Vec<Id>),
    outbox: BTreeMap<(Id, Stage), Vec<Record>>,
    pub dropped: u64,
}

impl Node {
    pub fn new(id: Id, now: Instant) -> Self {
        let (predecessor, successors, fingers, copied, outbox) = Default::default();
        Self {
            id,
            predecessor,
            successors,
            records: Records::new(now),
            is_new: true,
            fingers,
            next_finger: 0,
            copied,
            outbox,
            dropped: 0,
        }
    }

    pub fn answer(&mut self, request: Request) -> Response {
        match request {
            Request::Step { key, dead } => return self.step(key, &dead),
            Request::Holders(key) => {
                return Response::Holders(self.records.holders(&key.to_be_bytes()).collect());
            }
            Request::Stabilise { from, is_new } => {
                self.notice(from, is_new);
                return Response::Neighbours {
                    predecessor: self.predecessor,
                    successors: self.successors.clone(),
                };
            }
            Request::Store(stage, records) => {
                records.into_iter().for_each(|record| self.store(stage, record))
            }
            Request::Ping => {}
        }
        Response::Done
    }

    /// Takes `other` for its successor, if it is nearer than the present one.
    pub fn consider(&mut self, other: Id) -> bool {
        let is_nearer = other.is_between(self.id, self.successor());
        if is_nearer {
            self.successors.truncate(SUCCESSORS - 1);
            self.successors.insert(0, other);
        }
        is_nearer
    }

    /// Takes in its successor's own list.
    pub fn follow(&mut self, successor: Id, theirs: Vec<Id>) {
        let mut list = vec![successor];
        for next in theirs.into_iter().take(SUCCESSORS - 1) {
            if next.is_between(list[list.len() - 1], self.id) {
                list.push(next);
            }
        }
        self.successors = list;
    }

    /// Drops a node that has not answered.
    pub fn forget(&mut self, dead: Id) {
        self.successors.retain(|id| *id != dead);
        self.fingers.retain(|_, id| *id != dead);
        self.predecessor.take_if(|id| *id == dead);
        if self.successors.is_empty() {
            self.successors.extend(self.fingers.values().chain(&self.predecessor).next());
        }
    }

    /// Itself while it is alone.
    pub fn successor(&self) -> Id {
        self.successors.first().copied().unwrap_or(self.id)
    }

    /// The start of the finger whose turn it is.
    pub fn finger_due(&self) -> Id {
        self.id.plus_two_to(self.next_finger)
    }

    /// Sets that finger, and with it all the later ones that lead to the same node.
    pub fn set_finger(&mut self, found: Id) {
        let (first, id) = (self.next_finger, self.id);
        let end = (first + 1..Id::BITS)
            .find(|&power| !id.plus_two_to(power).is_up_to(id, found))
            .unwrap_or(Id::BITS);
        self.fingers.retain(|power, _| !(first..end).contains(power));
        self.fingers.extend((found != id).then_some((first, found)));
        self.next_finger = end % Id::BITS;
    }

    /// If its range or its next nodes have changed, gives those a copy of all that it owns.
    pub fn renew_copies(&mut self) {
        let now = (self.predecessor, self.keepers());
        if self.predecessor.is_some() && self.copied != now {
            let owned: Vec<_> = self.all().filter(|record| self.owns(record.id())).collect();
            now.1.iter().for_each(|&keeper| self.send(keeper, Stage::Copy, &owned));
            self.copied = now;
        }
    }

    pub fn store(&mut self, stage: Stage, record: Record) {
        match stage {
            Stage::Route(MAX_HOPS..) => self.dropped += 1,
            Stage::Route(hops) => match self.step(record.id(), &[]) {
                Response::Owner(owner) if owner != self.id => {
                    self.send(owner, Stage::Own, &[record])
                }
                Response::Closer(next) => self.send(next, Stage::Route(hops + 1), &[record]),
                _ => self.store(Stage::Own, record),
            },
            Stage::Own => {
                self.keepers()
                    .into_iter()
                    .for_each(|keeper| self.send(keeper, Stage::Copy, &[record]));
                self.store(Stage::Copy, record);
            }
            Stage::Copy => self.records.add(record.0.to_be_bytes(), record.1),
        }
    }

    /// The records that wait to be sent, by receiver.
    pub fn take_outbox(&mut self) -> BTreeMap<(Id, Stage), Vec<Record>> {
        std::mem::take(&mut self.outbox)
    }

    pub fn has_outbox(&self) -> bool {
        !self.outbox.is_empty()
    }

    fn step(&self, key: Id, dead: &[Id]) -> Response {
        let known = self
            .successors
            .iter()
            .chain(self.fingers.values())
            .copied()
            .filter(|id| !dead.contains(id));
        let successor = known.clone().next().unwrap_or(self.id);
        if self.owns(key) {
            return Response::Owner(self.id);
        }
        let closest =
            known.filter(|id| id.is_between(self.id, key)).max_by_key(|id| id.after(self.id));
        closest.map_or(Response::Owner(successor), Response::Closer)
    }

    fn owns(&self, key: Id) -> bool {
        self.predecessor.is_some_and(|predecessor| key.is_up_to(predecessor, self.id))
    }

    fn notice(&mut self, from: Id, is_new: bool) {
        let is_nearer = from.is_between(self.predecessor.unwrap_or(self.id), self.id);
        if is_nearer || (is_new && self.predecessor == Some(from)) {
            self.predecessor = Some(from);
            // Its own range, and the copies that it is to keep. They stay here too, as copies.
            let moved: Vec<_> = self.all().filter(|record| !self.owns(record.id())).collect();
            self.send(from, Stage::Copy, &moved);
        }
        if self.successors.is_empty() {
            self.consider(from);
        }
    }

    fn keepers(&self) -> Vec<Id> {
        self.successors.iter().take(COPIES).copied().collect()
    }

    fn all(&self) -> impl Iterator<Item = Record> {
        self.records.all().map(|(key, holder)| Record(u128::from_be_bytes(key), holder))
    }

    fn send(&mut self, to: Id, stage: Stage, records: &[Record]) {
        if !records.is_empty() {
            let waiting = self.outbox.entry((to, stage)).or_default();
            let taken = records.len().min(MAX_WAITING - waiting.len());
            waiting.extend(&records[..taken]);
            self.dropped += (records.len() - taken) as u64;
        }
    }
}
