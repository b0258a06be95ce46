//! The eviction policies, for an index that cannot afford a record of its own for each entry: they live in
//! two links and a few bits of it. There is no room for W-TinyLFU's sketch, so `lfu` is S3-FIFO with
//! longer counts. `pix` is a clock, on which a request earns more turns the longer a fetch takes.

use std::ops::{Index, IndexMut};

use crate::caching::eviction::Policy;
use crate::caching::pix::FetchTime;

/// An entry's place in the table.
pub type Handle = u32;
pub const NOWHERE: Handle = Handle::MAX;
/// Newcomers on probation get this part of the weight.
const PROBATION_SHARE: u64 = 10;

/// What a policy keeps in each entry.
pub trait Queued {
    /// The next older and the next newer entry of its queue.
    fn links(&mut self) -> &mut [Handle; 2];
    fn standing(&self) -> Standing;
    fn set_standing(&mut self, standing: Standing);
    fn hash(&self) -> u64;
    fn bytes(&self) -> u64;
}

/// It fits in seven bits.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    /// Up to 15.
    pub hits: u8,
    pub is_on_probation: bool,
    /// Its place in [`FETCH_TIMES`].
    pub slowness: u8,
}

/// What two bits can say of a fetch.
pub const FETCH_TIMES: [FetchTime; 4] =
    [FetchTime(10), FetchTime(40), FetchTime(100), FetchTime(250)];

pub trait Table: IndexMut<usize, Output: Queued + Sized> + Index<usize> {}

impl<T: Queued> Table for Vec<T> {}

pub struct Queues {
    policy: Policy,
    capacity: u64,
    /// An entry counts for this much at least, which bounds their number.
    least_weight: u64,
    /// The main one, and the one of probation.
    queues: [Queue; 2],
    /// Where SIEVE goes on.
    hand: Handle,
    /// Fingerprints of what has left probation unused, each in the place that its hash gives.
    ghosts: Vec<u16>,
    count: usize,
}

struct Queue {
    /// The oldest and the newest.
    ends: [Handle; 2],
    weight: u64,
}

impl Queues {
    pub fn new(policy: Policy, capacity: u64, least_weight: u64) -> Self {
        let queues = [(); 2].map(|()| Queue { ends: [NOWHERE; 2], weight: 0 });
        Self { policy, capacity, least_weight, queues, hand: NOWHERE, ghosts: Vec::new(), count: 0 }
    }

    pub fn could_hold(&self, bytes: u64) -> bool {
        bytes.max(self.least_weight) <= self.capacity
    }

    pub fn add(&mut self, table: &mut impl Table, handle: Handle, time: FetchTime) {
        let slowness =
            FETCH_TIMES.iter().take_while(|it| it.0 * 3 / 2 < time.0).count().min(3) as u8;
        let hits = if self.policy == Policy::Pix { (1 << slowness) / 2 } else { 0 };
        let is_on_probation = matches!(self.policy, Policy::S3Fifo | Policy::Lfu)
            && !self.is_ghost(table[handle as usize].hash());
        self.push(table, handle, Standing { hits, is_on_probation, slowness });
    }

    pub fn hit(&mut self, table: &mut impl Table, handle: Handle) {
        let standing = table[handle as usize].standing();
        let most = match self.policy {
            Policy::Fifo => return,
            Policy::Lru => {
                self.remove(table, handle);
                return self.push(table, handle, standing);
            }
            Policy::Sieve => 1,
            Policy::S3Fifo => 3,
            Policy::Lfu | Policy::Pix => 15,
        };
        let earned = if self.policy == Policy::Pix { 1 << standing.slowness } else { 1 };
        table[handle as usize]
            .set_standing(Standing { hits: most.min(standing.hits + earned), ..standing });
    }

    pub fn remove(&mut self, table: &mut impl Table, handle: Handle) {
        let entry = &mut table[handle as usize];
        let (links, queue) =
            (*entry.links(), &mut self.queues[usize::from(entry.standing().is_on_probation)]);
        queue.weight -= entry.bytes().max(self.least_weight);
        for side in 0..2 {
            match links[side] {
                NOWHERE => queue.ends[side] = links[1 - side],
                neighbour => table[neighbour as usize].links()[1 - side] = links[1 - side],
            }
        }
        if self.hand == handle {
            self.hand = links[1];
        }
        self.count -= 1;
    }

    /// The entry to remove next, if `bytes` more do not fit.
    pub fn victim(&mut self, table: &mut impl Table, bytes: u64) -> Option<Handle> {
        loop {
            let [main, probation] = &self.queues;
            if self.count == 0
                || main.weight + probation.weight + bytes.max(self.least_weight) <= self.capacity
            {
                return None;
            }
            let is_on_probation =
                main.weight == 0 || probation.weight > self.capacity / PROBATION_SHARE;
            let handle = match self.hand {
                NOWHERE => self.queues[usize::from(is_on_probation)].ends[0],
                hand => hand,
            };
            let entry = &mut table[handle as usize];
            let Standing { hits, slowness, .. } = entry.standing();
            if hits == 0 {
                if is_on_probation {
                    self.add_ghost(entry.hash());
                }
                self.hand = if self.policy == Policy::Sieve { handle } else { NOWHERE };
                return Some(handle);
            }
            if self.policy == Policy::Sieve {
                entry.set_standing(Standing::default());
                self.hand = entry.links()[1];
            } else {
                self.remove(table, handle);
                self.push(
                    table,
                    handle,
                    Standing {
                        hits: if is_on_probation && self.policy == Policy::S3Fifo {
                            0
                        } else {
                            hits - 1
                        },
                        is_on_probation: false,
                        slowness,
                    },
                );
            }
        }
    }

    fn push(&mut self, table: &mut impl Table, handle: Handle, standing: Standing) {
        let (entry, queue) =
            (&mut table[handle as usize], &mut self.queues[usize::from(standing.is_on_probation)]);
        entry.set_standing(standing);
        *entry.links() = [queue.ends[1], NOWHERE];
        queue.weight += entry.bytes().max(self.least_weight);
        match std::mem::replace(&mut queue.ends[1], handle) {
            NOWHERE => queue.ends[0] = handle,
            newest => table[newest as usize].links()[1] = handle,
        }
        self.count += 1;
    }

    fn is_ghost(&self, hash: u64) -> bool {
        !self.ghosts.is_empty()
            && self.ghosts[hash as usize % self.ghosts.len()] == fingerprint(hash)
    }

    fn add_ghost(&mut self, hash: u64) {
        if self.ghosts.len() < self.count.div_ceil(2) {
            self.ghosts = vec![0; self.count];
        }
        let place = hash as usize % self.ghosts.len();
        self.ghosts[place] = fingerprint(hash);
    }
}

fn fingerprint(hash: u64) -> u16 {
    (hash >> 48) as u16 | 1
}
