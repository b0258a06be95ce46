//! Clients' round trips, kept for the routers to collect.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::fleet::latency::{self, Batch, ClientNetwork, ENOUGH_SAMPLES, MAX_HOSTS, Sample};

/// After this long, or this many networks, every client is news again.
const FORGET_AFTER: Duration = Duration::from_secs(600);
const MAX_NETWORKS: usize = 1 << 16;
/// The latest samples that are kept, and so the most that a router gets at once.
const MAX_SAMPLES: usize = 2048;

#[derive(Clone)]
pub struct RoundTrips(Arc<Mutex<Table>>);

/// Keeps only what is news, so that the few clients sent here to be measured are not lost among the
/// many that always come.
struct Table {
    reported: HashMap<ClientNetwork, SmallVec<[Reported; 2]>, foldhash::fast::RandomState>,
    since: Instant,
    samples: VecDeque<Sample>,
    /// The number of the next sample. It starts anywhere, so that a restart is not mistaken for quiet.
    next: u64,
}

struct Reported {
    host: u8,
    times: u8,
    least: u32,
}

impl RoundTrips {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Table::new(Instant::now()))))
    }

    pub fn record(&self, client: IpAddr, round_trip: Duration) {
        self.0.lock().record(client, round_trip, Instant::now());
    }

    pub fn routes(&self) -> Router {
        let answer = async |State(it): State<Self>, Json(next)| Json(it.0.lock().from(next));
        Router::new().route(latency::PATH, post(answer)).with_state(self.clone())
    }
}

impl Table {
    fn new(now: Instant) -> Self {
        let (reported, samples) = Default::default();
        Self { reported, since: now, samples, next: fastrand::u64(..1 << 52) }
    }

    fn record(&mut self, client: IpAddr, round_trip: Duration, now: Instant) {
        if self.reported.len() >= MAX_NETWORKS || now >= self.since + FORGET_AFTER {
            self.reported.clear();
            self.since = now;
        }
        let (network, host) = ClientNetwork::split(client);
        let micros = round_trip.as_micros().try_into().unwrap_or(u32::MAX);
        let hosts = self.reported.entry(network).or_default();
        let has_room = hosts.len() < MAX_HOSTS;
        match hosts.iter_mut().find(|known| known.host == host) {
            Some(known)
                if known.times < ENOUGH_SAMPLES || micros < known.least - known.least / 8 =>
            {
                (known.times, known.least) =
                    (known.times.saturating_add(1), known.least.min(micros));
            }
            None if has_room => hosts.push(Reported { host, times: 1, least: micros }),
            _ => return,
        }
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample { network, host, micros });
        self.next += 1;
    }

    fn from(&self, next: u64) -> Batch {
        let new = self.next.wrapping_sub(next).min(self.samples.len() as u64) as usize;
        Batch {
            samples: self.samples.range(self.samples.len() - new..).copied().collect(),
            next: self.next,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_network_is_reported_a_few_times_and_a_flood_stays_within_bounds() {
        let (now, ms) = (Instant::now(), Duration::from_millis);
        let mut table = Table::new(now);
        for n in 0..10_000_u32 {
            table.record([10, 0, 0, n as u8].into(), ms(20), now);
        }
        let batch = table.from(0);
        assert_eq!(batch.samples.len(), MAX_HOSTS * usize::from(ENOUGH_SAMPLES));
        table.record([10, 0, 0, 1].into(), ms(10), now);
        assert_eq!(table.from(batch.next).samples.len(), 1);
        for n in 0..100_000_u32 {
            table.record((n << 8).to_be_bytes().into(), ms(20), now);
        }
        assert!(table.reported.len() <= MAX_NETWORKS && table.from(0).samples.len() == MAX_SAMPLES);
    }
}
