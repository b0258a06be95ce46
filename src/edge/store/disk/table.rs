//! A hash and a place for each entry of a disk, in 32 bytes and a slot of a hash table. Only the disk has
//! the whole key, and a record's checksum covers it. Keys with one hash evict each other.

use hashbrown::HashTable;

use super::format::{ROW_BYTES, Slot};
use super::queues::FETCH_TIMES;
use super::queues::{Handle, Queued, Queues, Standing};
use crate::caching::pix::FetchTime;

const STANDING_BITS: u32 = 7;

/// Where a record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub slot: Slot,
    pub offset: u32,
    pub length: u32,
}

pub struct Table {
    handles: HashTable<Handle>,
    cells: Vec<Cell>,
    /// Cells that are not in use.
    free: Vec<Handle>,
    queues: Queues,
}

struct Cell {
    hash: u64,
    slot: Slot,
    offset: u32,
    /// The record's length, and below it the [`Standing`].
    bits: u32,
    links: [Handle; 2],
}

const _: () = assert!(size_of::<Cell>() == 32);

impl Place {
    /// What it takes up in both files.
    pub fn bytes(&self) -> u64 {
        u64::from(self.length) + ROW_BYTES as u64
    }
}

impl Table {
    pub fn new(queues: Queues) -> Self {
        Self { handles: HashTable::new(), cells: Vec::new(), free: Vec::new(), queues }
    }

    pub fn len(&self) -> usize {
        self.handles.len()
    }

    /// This does not count as a hit.
    pub fn peek(&self, hash: u64) -> Option<Place> {
        Some(self.cells[self.handle(hash)? as usize].place())
    }

    pub fn hit(&mut self, hash: u64) -> Option<Place> {
        let handle = self.handle(hash)?;
        self.queues.hit(&mut self.cells, handle);
        Some(self.cells[handle as usize].place())
    }

    pub fn fetch_time(&self, hash: u64) -> Option<FetchTime> {
        Some(FETCH_TIMES[usize::from(self.cells[self.handle(hash)? as usize].standing().slowness)])
    }

    pub fn could_hold(&self, place: Place) -> bool {
        self.queues.could_hold(place.bytes())
    }

    /// Takes one entry out, if `place` does not fit without that.
    pub fn evict_for(&mut self, place: Place) -> Option<Place> {
        let victim = self.queues.victim(&mut self.cells, place.bytes())?;
        self.remove(self.cells[victim as usize].hash)
    }

    /// The hash must not be there.
    pub fn insert(&mut self, hash: u64, Place { slot, offset, length }: Place, time: FetchTime) {
        let cell = Cell { hash, slot, offset, bits: length << STANDING_BITS, links: [0; 2] };
        let handle = self.free.pop().unwrap_or(self.cells.len() as Handle);
        match self.cells.get_mut(handle as usize) {
            Some(unused) => *unused = cell,
            None => self.cells.push(cell),
        }
        self.handles.insert_unique(hash, handle, |&it| self.cells[it as usize].hash);
        self.queues.add(&mut self.cells, handle, time);
    }

    /// Notes that a record has moved, which leaves its standing as it is.
    pub fn relocate(&mut self, hash: u64, slot: Slot, offset: u32) {
        if let Some(handle) = self.handle(hash) {
            let cell = &mut self.cells[handle as usize];
            (cell.slot, cell.offset) = (slot, offset);
        }
    }

    pub fn remove(&mut self, hash: u64) -> Option<Place> {
        let (handle, _) = self
            .handles
            .find_entry(hash, |&it| self.cells[it as usize].hash == hash)
            .ok()?
            .remove();
        self.queues.remove(&mut self.cells, handle);
        self.free.push(handle);
        Some(self.cells[handle as usize].place())
    }

    /// It looks at every entry.
    pub fn hashes_in(&self, segment: u32) -> Vec<u64> {
        let cells = self.handles.iter().map(|&handle| &self.cells[handle as usize]);
        cells.filter(|cell| cell.slot.segment == segment).map(|cell| cell.hash).collect()
    }

    fn handle(&self, hash: u64) -> Option<Handle> {
        self.handles.find(hash, |&it| self.cells[it as usize].hash == hash).copied()
    }
}

impl Cell {
    fn place(&self) -> Place {
        Place { slot: self.slot, offset: self.offset, length: self.bits >> STANDING_BITS }
    }
}

impl Queued for Cell {
    fn links(&mut self) -> &mut [Handle; 2] {
        &mut self.links
    }

    fn standing(&self) -> Standing {
        Standing {
            hits: (self.bits & 15) as u8,
            is_on_probation: self.bits & 16 != 0,
            slowness: (self.bits >> 5 & 3) as u8,
        }
    }

    fn set_standing(&mut self, Standing { hits, is_on_probation, slowness }: Standing) {
        self.bits = self.bits >> STANDING_BITS << STANDING_BITS
            | u32::from(slowness) << 5
            | u32::from(is_on_probation) << 4
            | u32::from(hits);
    }

    fn hash(&self) -> u64 {
        self.hash
    }

    fn bytes(&self) -> u64 {
        self.place().bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::eviction::{Cache, Policy};

    const ENTRIES: usize = 500;

    /// The hits of this table and of memory's cache, on skewed requests with some removals.
    fn hits(policy: Policy) -> [usize; 2] {
        let mut table = Table::new(Queues::new(policy, 100 * ENTRIES as u64, 100));
        let (cache, mut random, mut hits) =
            (Cache::new(policy, ENTRIES), fastrand::Rng::with_seed(1), [0; 2]);
        for _ in 0..40_000 {
            let key = 20_000f64.powf(random.f64()) as u32;
            let hash = fastrand::Rng::with_seed(key.into()).u64(..);
            let place = Place { slot: Slot { segment: 0, row: key }, offset: key, length: 8 };
            if random.u8(..100) == 0 {
                assert!(table.remove(hash).is_none_or(|it| it == place));
                cache.remove(&key);
            }
            match table.hit(hash) {
                Some(found) => {
                    assert_eq!(found, place);
                    hits[0] += 1;
                }
                None => {
                    while table.evict_for(place).is_some() {}
                    table.insert(hash, place, FetchTime(10));
                }
            }
            match cache.get(&key) {
                Some(()) => hits[1] += 1,
                None => _ = cache.insert(key, (), 1),
            }
            assert!(table.len() <= ENTRIES && table.cells.len() <= ENTRIES);
        }
        hits
    }

    #[test]
    fn under_pix_what_is_slow_to_fetch_outlasts_what_is_quick() {
        let mut table = Table::new(Queues::new(Policy::Pix, 100 * 72, 1));
        for row in 0..400 {
            let place = Place { slot: Slot { segment: 0, row }, offset: 0, length: 8 };
            while table.evict_for(place).is_some() {}
            table.insert(row.into(), place, FetchTime(if row % 2 == 0 { 200 } else { 10 }));
        }
        assert!((0..400).step_by(2).filter(|&hash| table.peek(hash).is_some()).count() > 75);
    }

    #[test]
    fn each_queue_hits_as_often_as_it_does_in_memory() {
        for policy in Policy::ALL.into_iter().filter(|&policy| policy != Policy::Pix) {
            let ([here, there], slack) =
                (hits(policy), if matches!(policy, Policy::Lru | Policy::Fifo) { 0 } else { 4 });
            assert!(
                here.abs_diff(there) * 100 <= there * slack,
                "{policy}: {here} against {there}"
            );
        }
    }
}
