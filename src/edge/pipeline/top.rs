//! Observe: a service's most wanted URLs, by Space-Saving (Metwally et al., 2005) over a sample.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::fleet::figures::TopUrl;

const PLACES: usize = 64;
const MAX_KEY_BYTES: usize = 1000;
/// About this many requests a second are looked at, however many come.
const SAMPLES: u32 = 128;
/// A request counts for less and less, and for a third after this long.
const MEMORY: Duration = Duration::from_secs(30);

pub struct TopUrls {
    /// One request in this many is looked at, and counts for all of them.
    stride: AtomicU32,
    table: Mutex<Table>,
}

struct Table {
    entries: Vec<Entry>,
    aged: Instant,
    /// Since then.
    samples: u32,
    requests: f64,
}

struct Entry {
    key: String,
    count: f64,
    /// The part of `count` that it took over from the key which it displaced.
    inherited: f64,
}

impl TopUrls {
    pub fn new(now: Instant) -> Self {
        Self {
            stride: 1.into(),
            table: Mutex::new(Table { entries: Vec::new(), aged: now, samples: 0, requests: 0.0 }),
        }
    }

    #[inline]
    pub fn record(&self, key: &str, now: Instant) {
        let stride = self.stride.load(Relaxed);
        if fastrand::u32(..stride) == 0 {
            self.sample(&key[..key.floor_char_boundary(MAX_KEY_BYTES)], stride, now);
        }
    }

    /// In no order.
    pub fn list(&self, now: Instant) -> Vec<TopUrl> {
        let mut table = self.table.lock();
        self.age(&mut table, now);
        let url = |entry: &Entry| TopUrl {
            path: entry.key.clone(),
            requests_per_second: (entry.count - entry.inherited) / MEMORY.as_secs_f64(),
        };
        table.entries.iter().map(url).collect()
    }

    fn sample(&self, key: &str, stride: u32, now: Instant) {
        let mut table = self.table.lock();
        self.age(&mut table, now);
        let weight = f64::from(stride);
        (table.samples, table.requests) = (table.samples + 1, table.requests + weight);
        if table.samples.is_multiple_of(2 * SAMPLES) {
            self.stride.store(stride.saturating_mul(4), Relaxed);
        }
        let entries = &mut table.entries;
        if let Some(known) = entries.iter_mut().find(|entry| entry.key == key) {
            known.count += weight;
        } else if entries.len() < PLACES {
            entries.push(Entry { key: key.into(), count: weight, inherited: 0.0 });
        } else if let Some(least) = entries.iter_mut().min_by(|a, b| a.count.total_cmp(&b.count)) {
            *least = Entry { key: key.into(), count: least.count + weight, inherited: least.count };
        }
    }

    fn age(&self, table: &mut Table, now: Instant) {
        let seconds = now.saturating_duration_since(table.aged).as_secs_f64();
        if seconds < 1.0 {
            return;
        }
        self.stride.store(((table.requests / seconds) as u32 / SAMPLES).max(1), Relaxed);
        (table.aged, table.samples, table.requests) = (now, 0, 0.0);
        let kept = (-seconds / MEMORY.as_secs_f64()).exp();
        table.entries.retain_mut(|entry| {
            (entry.count, entry.inherited) = (entry.count * kept, entry.inherited * kept);
            entry.count > 0.01
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_with_a_tenth_of_the_traffic_stands_out_of_unique_ones_at_about_its_rate() {
        fastrand::seed(1);
        let start = Instant::now();
        let top = TopUrls::new(start);
        for number in 0..300_000 {
            let key = if number % 10 == 0 { "/hot".into() } else { format!("/{number}") };
            top.record(&key, start + Duration::from_micros(500 * number));
        }
        let mut list = top.list(start + Duration::from_secs(150));
        list.sort_by(|a, b| b.requests_per_second.total_cmp(&a.requests_per_second));
        assert_eq!((list.len(), &*list[0].path), (PLACES, "/hot"));
        assert!(
            (170.0..230.0).contains(&list[0].requests_per_second)
                && list[1].requests_per_second < 5.0,
            "{list:?}"
        );
        assert!(top.list(start + Duration::from_secs(900)).is_empty());
    }
}
