//! Announcements on their way to the edges that keep them. No I/O and no clock.
//!
//! A message carries everything that waits for one keeper, so the busier an edge is, the less each
//! announcement costs.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::edge::directory::DigestKey;
use crate::edge::directory::records::Place;
use crate::edge::directory::roles::Role;

/// The edges of a region that keep each record, and so the messages that a lookup costs.
pub const REPLICAS: usize = 3;
/// The most that waits for one edge, and so the most in one message.
pub const MAX_BATCH: usize = 1360;
/// The most that waits for all together.
const MAX_WAITING: usize = 1 << 17;

/// The queues of the keepers and contacts that are in reach.
pub struct Outbox {
    own: Place,
    queues: Vec<Queue>,
    /// Those in [`Turn::Due`], in the order in which they became so.
    due: VecDeque<Place>,
}

/// That `holder` has the object `key`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub key: DigestKey,
    pub holder: Place,
}

#[derive(Debug, PartialEq)]
pub struct Message {
    pub to: Place,
    /// It is for a contact, to pass on.
    pub abroad: bool,
    pub entries: Vec<Entry>,
}

struct Queue {
    place: Place,
    role: Role,
    /// The smallest object on top, since it is the first to go.
    waiting: BinaryHeap<Reverse<(u64, Entry)>>,
    turn: Turn,
}

/// One message at a time, so that a slow edge holds up only its own queue.
#[derive(Clone, Copy, PartialEq)]
enum Turn {
    Idle,
    Due,
    Sent,
}

/// What came of an announcement.
#[derive(Default)]
pub struct Queued {
    /// This edge is one of its keepers.
    pub keep_here: bool,
    /// How many entries had to leave full queues.
    pub dropped: u64,
}

impl Outbox {
    pub fn new(own: Place) -> Self {
        Self { own, queues: Vec::new(), due: VecDeque::new() }
    }

    pub fn add(&mut self, place: Place, role: Role) {
        match self.queue(place) {
            Some(queue) => queue.role = role,
            None => self.queues.push(Queue {
                place,
                role,
                waiting: BinaryHeap::new(),
                turn: Turn::Idle,
            }),
        }
    }

    /// What waited for it is dropped: a record is only a hint.
    pub fn remove(&mut self, place: Place) {
        self.queues.retain(|queue| queue.place != place);
        self.due.retain(|due| *due != place);
    }

    pub fn len(&self) -> usize {
        self.queues.len()
    }

    pub fn has_keepers(&self) -> bool {
        self.queues.iter().any(|queue| queue.role == Role::Keeper)
    }

    /// For the keepers of this region and, with `abroad`, for a contact in each neighbouring one.
    pub fn push(&mut self, entry: Entry, size: u64, abroad: bool) -> Queued {
        let room = MAX_BATCH.min(MAX_WAITING / self.queues.len().max(1));
        let contacts = if abroad { self.contacts() } else { Vec::new() };
        let mut queued = Queued::default();
        for place in self.closest(entry.key).chain(contacts) {
            let Some(queue) = self.queue(place) else {
                queued.keep_here = true;
                continue;
            };
            queue.waiting.push(Reverse((size, entry)));
            if queue.waiting.len() > room {
                queue.waiting.pop();
                queued.dropped += 1;
            }
            self.make_due(place);
        }
        queued
    }

    /// Gives the keepers of `key` a message even if it is empty, to show whether they still answer.
    pub fn probe(&mut self, key: DigestKey) {
        self.closest(key).for_each(|place| self.make_due(place));
    }

    pub fn is_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// The next message. Its keeper gets no other until it is [`Self::delivered`].
    pub fn take(&mut self) -> Option<Message> {
        let place = self.due.pop_front()?;
        let queue = self.queue(place)?;
        queue.turn = Turn::Sent;
        let waiting = std::mem::take(&mut queue.waiting);
        let entries = waiting.into_iter().map(|Reverse((_, entry))| entry).collect();
        Some(Message { to: place, abroad: queue.role != Role::Keeper, entries })
    }

    pub fn delivered(&mut self, place: Place) {
        let Some(queue) = self.queue(place).filter(|k| k.turn == Turn::Sent) else { return };
        queue.turn = Turn::Idle;
        if !queue.waiting.is_empty() {
            self.make_due(place);
        }
    }

    fn make_due(&mut self, place: Place) {
        if let Some(queue) = self.queue(place).filter(|queue| queue.turn == Turn::Idle) {
            queue.turn = Turn::Due;
            self.due.push_back(place);
        }
    }

    /// The first in reach of each region.
    fn contacts(&self) -> Vec<Place> {
        let contact = |queue: &Queue| match queue.role {
            Role::Contact { region, turn } => Some((region.0, turn, queue.place)),
            Role::Keeper => None,
        };
        let mut contacts: Vec<_> = self.queues.iter().filter_map(contact).collect();
        contacts.sort_unstable();
        contacts.dedup_by_key(|(region, ..)| *region);
        contacts.into_iter().map(|(.., place)| place).collect()
    }

    /// Among the keepers and this edge.
    fn closest(&self, key: DigestKey) -> impl Iterator<Item = Place> + use<> {
        let target = Place::of_key(key);
        let mut closest = [None::<Place>; REPLICAS];
        for place in self
            .queues
            .iter()
            .filter(|queue| queue.role == Role::Keeper)
            .map(|queue| queue.place)
            .chain([self.own])
        {
            let is_further = |other: Place| other.distance(target) > place.distance(target);
            if let Some(at) = closest.iter().position(|other| other.is_none_or(is_further)) {
                closest[at..].rotate_right(1);
                closest[at] = Some(place);
            }
        }
        closest.into_iter().flatten()
    }

    fn queue(&mut self, place: Place) -> Option<&mut Queue> {
        self.queues.iter_mut().find(|queue| queue.place == place)
    }
}

#[cfg(test)]
mod tests {
    use libp2p::PeerId;
    use libp2p::kad::{KBucketKey, RecordKey};

    use super::*;

    fn entry(key: u64) -> Entry {
        Entry { key: u128::from(key).to_le_bytes(), holder: Place(1) }
    }

    fn with_one_keeper() -> Outbox {
        let mut outbox = Outbox::new(Place(1));
        outbox.add(Place(2), Role::Keeper);
        outbox
    }

    #[test]
    fn an_announcement_goes_where_a_lookup_will_search() {
        let mut peers: Vec<_> = (0..50).map(|_| PeerId::random()).collect();
        let mut outbox = Outbox::new(Place::of_peer(peers[0]));
        peers[1..].iter().for_each(|peer| outbox.add(Place::of_peer(*peer), Role::Keeper));
        for key in (0..50u128).map(u128::to_le_bytes) {
            let target = KBucketKey::new(RecordKey::new(&key));
            peers.sort_by_cached_key(|peer| KBucketKey::from(*peer).distance(&target));
            assert!(outbox.closest(key).eq(peers[..REPLICAS].iter().copied().map(Place::of_peer)));
        }
    }

    #[test]
    fn when_it_is_behind_the_largest_objects_are_announced() {
        let mut outbox = with_one_keeper();
        let mut sizes: Vec<_> = (0..3 * MAX_BATCH as u64).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut sizes);
        let push = |size: u64| outbox.push(entry(size), size, false).dropped;
        assert_eq!(sizes.into_iter().map(push).sum::<u64>(), 2 * MAX_BATCH as u64);
        let keys: Vec<_> = outbox.take().unwrap().entries.iter().map(|it| it.key).collect();
        assert_eq!(keys.len(), MAX_BATCH);
        assert!(keys.into_iter().all(|key| u128::from_le_bytes(key) >= 2 * MAX_BATCH as u128));
    }

    #[test]
    fn a_keeper_gets_one_message_at_a_time() {
        let mut outbox = with_one_keeper();
        let message =
            |key| Some(Message { to: Place(2), abroad: false, entries: vec![entry(key)] });
        assert!(outbox.push(entry(1), 1, true).keep_here);
        assert_eq!(outbox.take(), message(1));
        outbox.push(entry(2), 1, true);
        assert_eq!(outbox.take(), None);
        outbox.delivered(Place(2));
        assert_eq!(outbox.take(), message(2));
    }

    #[test]
    fn one_contact_of_each_region_is_told_and_the_next_takes_over() {
        let mut outbox = Outbox::new(Place(1));
        for (place, region, turn) in [(2, 1, 1), (3, 1, 0), (4, 2, 0)] {
            outbox
                .add(Place(place), Role::Contact { region: crate::config::RegionId(region), turn });
        }
        assert_eq!(outbox.contacts(), [Place(3), Place(4)]);
        outbox.remove(Place(3));
        assert_eq!(outbox.contacts(), [Place(2), Place(4)]);
    }
}
