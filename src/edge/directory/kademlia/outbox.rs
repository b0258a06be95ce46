//! Announcements on their way to the edges that keep them. No I/O and no clock.
//!
//! A message carries everything that waits for one keeper, so the busier an edge is, the less each
//! announcement costs.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::members::Place;
use crate::edge::directory::DigestKey;

/// The edges that keep each record, and so the messages that a lookup costs.
pub const REPLICAS: usize = 3;
/// The most that waits for one keeper, and so the most in one message.
pub const MAX_BATCH: usize = 2048;
/// The most that waits for all keepers together.
const MAX_WAITING: usize = 1 << 17;

/// The queues of the keepers that are in reach.
pub struct Outbox {
    own: Place,
    keepers: Vec<Keeper>,
    /// The keepers in [`Turn::Due`], in the order in which they became so.
    due: VecDeque<Place>,
}

struct Keeper {
    place: Place,
    /// The smallest object on top, since it is the first to go.
    waiting: BinaryHeap<Reverse<(u64, DigestKey)>>,
    turn: Turn,
}

/// One message at a time, so that a slow keeper holds up only its own queue.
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
        Self { own, keepers: Vec::new(), due: VecDeque::new() }
    }

    pub fn add_keeper(&mut self, place: Place) {
        if self.keeper(place).is_none() {
            self.keepers.push(Keeper { place, waiting: BinaryHeap::new(), turn: Turn::Idle });
        }
    }

    /// What waited for it is dropped: each announcement has other keepers.
    pub fn remove_keeper(&mut self, place: Place) {
        self.keepers.retain(|keeper| keeper.place != place);
        self.due.retain(|due| *due != place);
    }

    pub fn keepers(&self) -> usize {
        self.keepers.len()
    }

    pub fn push(&mut self, key: DigestKey, size: u64) -> Queued {
        let room = MAX_BATCH.min(MAX_WAITING / self.keepers.len().max(1));
        let mut queued = Queued::default();
        for place in self.closest(key) {
            let Some(keeper) = self.keeper(place) else {
                queued.keep_here = true;
                continue;
            };
            keeper.waiting.push(Reverse((size, key)));
            if keeper.waiting.len() > room {
                keeper.waiting.pop();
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
    pub fn take(&mut self) -> Option<(Place, Vec<DigestKey>)> {
        let place = self.due.pop_front()?;
        let keeper = self.keeper(place)?;
        keeper.turn = Turn::Sent;
        let waiting = std::mem::take(&mut keeper.waiting);
        Some((place, waiting.into_iter().map(|Reverse((_, key))| key).collect()))
    }

    pub fn delivered(&mut self, place: Place) {
        let Some(keeper) = self.keeper(place).filter(|k| k.turn == Turn::Sent) else { return };
        keeper.turn = Turn::Idle;
        if !keeper.waiting.is_empty() {
            self.make_due(place);
        }
    }

    fn make_due(&mut self, place: Place) {
        if let Some(keeper) = self.keeper(place).filter(|keeper| keeper.turn == Turn::Idle) {
            keeper.turn = Turn::Due;
            self.due.push_back(place);
        }
    }

    /// Among the keepers and this edge.
    fn closest(&self, key: DigestKey) -> impl Iterator<Item = Place> + use<> {
        let target = Place::of_key(key);
        let mut closest = [None::<Place>; REPLICAS];
        for place in self.keepers.iter().map(|keeper| keeper.place).chain([self.own]) {
            let is_further = |other: Place| other.distance(target) > place.distance(target);
            if let Some(at) = closest.iter().position(|other| other.is_none_or(is_further)) {
                closest[at..].rotate_right(1);
                closest[at] = Some(place);
            }
        }
        closest.into_iter().flatten()
    }

    fn keeper(&mut self, place: Place) -> Option<&mut Keeper> {
        self.keepers.iter_mut().find(|keeper| keeper.place == place)
    }
}

#[cfg(test)]
mod tests {
    use libp2p::PeerId;
    use libp2p::kad::{KBucketKey, RecordKey};

    use super::*;

    fn with_one_keeper() -> Outbox {
        let mut outbox = Outbox::new(Place(1));
        outbox.add_keeper(Place(2));
        outbox
    }

    #[test]
    fn an_announcement_goes_where_a_lookup_will_search() {
        let mut peers: Vec<_> = (0..50).map(|_| PeerId::random()).collect();
        let mut outbox = Outbox::new(Place::of_peer(peers[0]));
        peers[1..].iter().for_each(|peer| outbox.add_keeper(Place::of_peer(*peer)));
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
        let push = |size: u64| outbox.push(u128::from(size).to_le_bytes(), size).dropped;
        assert_eq!(sizes.into_iter().map(push).sum::<u64>(), 2 * MAX_BATCH as u64);
        let (_, keys) = outbox.take().unwrap();
        assert_eq!(keys.len(), MAX_BATCH);
        assert!(keys.into_iter().all(|key| u128::from_le_bytes(key) >= 2 * MAX_BATCH as u128));
    }

    #[test]
    fn a_keeper_gets_one_message_at_a_time() {
        let mut outbox = with_one_keeper();
        assert!(outbox.push([1; 16], 1).keep_here);
        assert_eq!(outbox.take(), Some((Place(2), vec![[1; 16]])));
        outbox.push([2; 16], 1);
        assert_eq!(outbox.take(), None);
        outbox.delivered(Place(2));
        assert_eq!(outbox.take(), Some((Place(2), vec![[2; 16]])));
    }
}
