//! What is sent when.

use fastrand::Rng;

pub struct Schedule {
    slots: Vec<usize>,
    /// Each object's slots within the cycle, in order.
    places: Vec<Vec<u64>>,
}

impl Schedule {
    /// Every object up to the highest must have a slot.
    pub fn new(slots: Vec<usize>) -> Self {
        let mut places = vec![Vec::new(); slots.iter().max().map_or(0, |last| last + 1)];
        slots.iter().zip(0..).for_each(|(&object, slot)| places[object].push(slot));
        Self { slots, places }
    }

    /// Each tier has three times the objects of the one before, and goes round at its own speed.
    pub fn tiered(objects: usize, speeds: &[u32], noise: f64, seed: u64) -> Self {
        let (mut random, mut order) = (Rng::with_seed(!seed), (0..objects).collect::<Vec<_>>());
        for place in 0..objects {
            if random.f64() < noise {
                order.swap(place, random.usize(..objects));
            }
        }
        let (parts, mut sends) = (3f64.powi(speeds.len() as i32) - 1.0, Vec::new());
        for (place, object) in order.into_iter().enumerate() {
            let tier = (1.0 + parts * place as f64 / objects as f64).log(3.0) as usize;
            let (speed, phase) = (speeds[tier.min(speeds.len() - 1)], random.f64());
            sends.extend(
                (0..speed).map(|turn| ((phase + f64::from(turn)) / f64::from(speed), object)),
            );
        }
        sends.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self::new(sends.into_iter().map(|(_, object)| object).collect())
    }

    /// The object that arrives at this time.
    pub fn at(&self, slot: u64) -> usize {
        self.slots[slot as usize % self.slots.len()]
    }

    /// When it first arrives, later than `slot`.
    pub fn next(&self, object: usize, slot: u64) -> u64 {
        let (cycle, places) = (self.slots.len() as u64, &self.places[object]);
        let later = places.iter().find(|&&place| place > slot % cycle).copied();
        slot - slot % cycle + later.unwrap_or(cycle + places[0])
    }

    /// The share of the slots that it has.
    pub fn frequency(&self, object: usize) -> f64 {
        self.places[object].len() as f64 / self.slots.len() as f64
    }
}
