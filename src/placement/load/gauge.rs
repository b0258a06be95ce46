//! An edge's count of its own traffic.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Steered, Tally, Traffic, weight};

const SLOTS: usize = 512;
/// Keys in a report.
const LISTED: usize = 64;
/// The least share of the edge's requests or bytes that gets a key listed.
const LEAST_SHARE: f64 = 0.005;
/// The least that keeps its rate until the next report. So some 4,000 keys are kept at most.
const REMEMBERED_SHARE: f64 = LEAST_SHARE / 10.0;
/// Routers that ask sooner than this after another get the same report.
const SHORTEST_WINDOW: Duration = Duration::from_millis(100);

const NAME: usize = 0;
const OBJECT: usize = 1;

/// Counting takes no lock and allocates nothing.
pub struct Gauge {
    requests: [AtomicU64; 2],
    bytes: [AtomicU64; 2],
    keys: Tally,
    averages: Mutex<Averages>,
}

/// An edge's traffic, averaged over about [`Usage::MEMORY`].
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    /// All that came by a steered DNS name.
    pub names: Traffic,
    /// All the rest.
    pub objects: Traffic,
    /// The largest parts of those two, largest first.
    pub top: Vec<(Steered, Traffic)>,
}

impl Usage {
    /// Seconds.
    pub const MEMORY: f64 = 1.0;

    pub fn total(&self) -> Traffic {
        self.names + self.objects
    }
}

struct Averages {
    at: Instant,
    usage: Usage,
    keys: HashMap<Steered, Traffic>,
}

impl Gauge {
    pub fn new(now: Instant) -> Self {
        let averages = Averages { at: now, usage: Usage::default(), keys: HashMap::default() };
        Self {
            requests: Default::default(),
            bytes: Default::default(),
            keys: Tally::new(SLOTS),
            averages: Mutex::new(averages),
        }
    }

    /// Counts a client's request as it arrives.
    #[inline]
    pub fn request(&self, steered: Steered) {
        self.requests[kind(steered)].fetch_add(1, Relaxed);
        self.keys.add(steered.key(), kind(steered) as u64, 1, 0);
    }

    /// Counts bytes as they go out, so that a long download weighs on the seconds that it takes.
    #[inline]
    pub fn sent(&self, steered: Steered, bytes: u64) {
        self.bytes[kind(steered)].fetch_add(bytes, Relaxed);
        self.keys.add(steered.key(), kind(steered) as u64, 0, bytes);
    }

    /// Any number of routers may ask, as often as they like.
    pub fn usage(&self, now: Instant) -> Usage {
        let mut averages = self.averages.lock();
        let elapsed = now.saturating_duration_since(averages.at);
        if elapsed >= SHORTEST_WINDOW {
            averages.at = now;
            self.update(&mut averages, elapsed.as_secs_f64());
        }
        averages.usage.clone()
    }

    fn update(&self, Averages { usage, keys, .. }: &mut Averages, elapsed: f64) {
        let weight = weight(elapsed, Usage::MEMORY);
        let rate = |requests: u64, bytes: u64| {
            Traffic { requests: requests as f64, bytes: bytes as f64 } * elapsed.recip()
        };
        for (kind, average) in [(NAME, &mut usage.names), (OBJECT, &mut usage.objects)] {
            let requests = self.requests[kind].swap(0, Relaxed);
            average.blend(rate(requests, self.bytes[kind].swap(0, Relaxed)), weight);
        }
        keys.values_mut().for_each(|average| average.blend(Traffic::default(), weight));
        for count in self.keys.drain() {
            let kind = if count.scope == NAME as u64 { Steered::Name } else { Steered::Object };
            *keys.entry(kind(count.key)).or_default() += rate(count.requests, count.bytes) * weight;
        }

        // The floors let an idle edge's list run empty.
        let total = usage.total();
        let per_request = total.requests.max(1.0).recip();
        let per_byte = total.bytes.max(1000.0).recip();
        let mut ranked = Vec::new();
        keys.retain(|key, part| {
            let share = (part.requests * per_request).max(part.bytes * per_byte);
            if share >= LEAST_SHARE {
                ranked.push((share, *key, *part));
            }
            share >= REMEMBERED_SHARE
        });
        ranked.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.cmp(&b.1)));
        usage.top =
            ranked.iter().take(LISTED).map(|&(_, key, part)| (key, rounded(part))).collect();
    }
}

fn kind(steered: Steered) -> usize {
    match steered {
        Steered::Name(_) => NAME,
        Steered::Object(_) => OBJECT,
    }
}

/// Keeps a report short as JSON.
fn rounded(traffic: Traffic) -> Traffic {
    Traffic { requests: (traffic.requests * 100.0).round() / 100.0, bytes: traffic.bytes.round() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::KeyId;

    #[test]
    fn rates_are_right_however_many_routers_ask_and_fade_when_traffic_stops() {
        let start = Instant::now();
        let gauge = Gauge::new(start);
        let (name, large) = (Steered::Name(KeyId::new("n")), Steered::Object(KeyId::new("o")));
        for millisecond in 1..=8000_u64 {
            gauge.request(name);
            gauge.request(Steered::Object(KeyId::new(millisecond.to_be_bytes())));
            gauge.sent(large, 5000);
            if [0, 3, 110].contains(&(millisecond % 250)) {
                gauge.usage(start + Duration::from_millis(millisecond));
            }
        }
        let usage = gauge.usage(start + Duration::from_secs(8));
        assert!((usage.total().requests - 2000.0).abs() < 5.0, "{usage:?}");
        let [(first, bytes), (second, requests)] = usage.top[..] else { panic!("{usage:?}") };
        assert_eq!((first, second), (large, name));
        assert!((bytes.bytes - 5e6).abs() < 1e4 && (requests.requests - 1000.0).abs() < 2.0);

        let wire: Usage = serde_json::from_str(&serde_json::to_string(&usage).unwrap()).unwrap();
        assert_eq!(wire.top, usage.top);
        assert_eq!(gauge.usage(start + Duration::from_secs(60)).top, []);
    }
}
