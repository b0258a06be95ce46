//! Clients' requests in counters, each looked up by its labels once.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use http::StatusCode;
use parking_lot::Mutex;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Registry, Result,
};

use super::outcome::Source;
use super::top::TopUrls;
use crate::config::Name;
use crate::fleet::figures::Figures;
use crate::node::metrics::{counters, register};

const SECONDS: [f64; 14] =
    [0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0];

/// The commonest first. An origin could otherwise make hundreds of series.
const CODES: [u16; 24] = [
    200, 206, 304, 404, 301, 302, 101, 201, 204, 303, 307, 308, 400, 401, 403, 405, 410, 413, 416,
    429, 500, 502, 503, 504,
];

pub struct Metrics {
    /// For requests that name no service.
    pub unknown: Arc<Tallies>,
    response_seconds: [Histogram; Source::ALL.len()],
    families: Families,
    known: Mutex<HashMap<Name, Arc<Tallies>>>,
}

struct Families {
    requests: IntCounterVec,
    sent: IntCounterVec,
    statuses: IntCounterVec,
}

/// One service's counters.
pub struct Tallies {
    pub top: TopUrls,
    by_source: [Tally; Source::ALL.len()],
    /// For each of `CODES`, and then for the rest of each class. A series appears with its first use.
    by_status: [OnceLock<IntCounter>; CODES.len() + 4],
    statuses: IntCounterVec,
    service: Box<str>,
}

pub struct Tally {
    pub requests: IntCounter,
    pub bytes: IntCounter,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Result<Self> {
        let family = |name, help, labels: &[&str]| counters(registry, name, help, labels);
        let by_result = ["service", "result"];
        let help = "Clients' requests, by where the answer came from.";
        let requests = family("waypost_cache_requests_total", help, &by_result)?;
        let help = "Body bytes sent to clients, by where the answer came from.";
        let sent = family("waypost_cache_sent_bytes_total", help, &by_result)?;

        let help = "Time from a client's request to the head of its response.";
        let options = HistogramOpts::new("waypost_cache_response_seconds", help);
        let seconds = HistogramVec::new(options.buckets(SECONDS.into()), &["result"])?;
        let seconds = register(registry, seconds)?;
        let statuses = family(
            "waypost_cache_responses_total",
            "Responses to clients, by status.",
            &["service", "code"],
        )?;
        let families = Families { requests, sent, statuses };
        Ok(Self {
            unknown: Tallies::new(&families, ""),
            response_seconds: Source::ALL.map(|source| seconds.with_label_values(&[source.name()])),
            families,
            known: Mutex::default(),
        })
    }

    /// Those of a service that stays go on as they were.
    pub fn of_services<'a>(&self, names: impl Iterator<Item = &'a Name>) -> Vec<Arc<Tallies>> {
        let mut known = self.known.lock();
        let mut old = std::mem::take(&mut *known);
        let tallies = names.map(|name| {
            let tallies = old.remove(name).unwrap_or_else(|| Tallies::new(&self.families, name));
            known.insert(name.clone(), tallies.clone());
            tallies
        });
        tallies.collect()
    }

    pub fn response_seconds(&self, source: Source) -> &Histogram {
        &self.response_seconds[source as usize]
    }

    /// The requests so far that were answered from any of `sources`.
    pub fn count(&self, sources: &[Source]) -> u64 {
        sources.iter().map(|&source| self.response_seconds(source).get_sample_count()).sum()
    }
}

impl Tallies {
    fn new(families: &Families, service: &str) -> Arc<Self> {
        let tallies = Self {
            by_source: Source::ALL.map(|source| Tally {
                requests: families.requests.with_label_values(&[service, source.name()]),
                bytes: families.sent.with_label_values(&[service, source.name()]),
            }),
            by_status: std::array::from_fn(|_| OnceLock::new()),
            statuses: families.statuses.clone(),
            service: service.into(),
            top: TopUrls::new(Instant::now()),
        };
        // An alert needs a series that was there before the first error.
        for status in [StatusCode::OK, StatusCode::BAD_GATEWAY] {
            tallies.of_status(status);
        }
        tallies.into()
    }

    pub fn of(&self, source: Source) -> &Tally {
        &self.by_source[source as usize]
    }

    pub fn of_status(&self, status: StatusCode) -> &IntCounter {
        let place = CODES.iter().position(|code| *code == status.as_u16());
        let place =
            place.unwrap_or(CODES.len() + usize::from(status.as_u16() / 100).clamp(2, 5) - 2);
        self.by_status[place]
            .get_or_init(|| self.statuses.with_label_values(&[&*self.service, &label(place)]))
    }

    /// All since the edge started, but for what is known of the origin.
    pub fn figures(&self) -> Figures {
        let requests =
            |sources: &[Source]| sources.iter().map(|&source| self.of(source).requests.get()).sum();
        let counted = self
            .by_status
            .iter()
            .enumerate()
            .filter_map(|(place, count)| Some((label(place), count.get()?.get())));
        Figures {
            requests: requests(&Source::ALL),
            hits: requests(&Source::HITS),
            misses: requests(&Source::MISSES),
            bytes: self.by_source.iter().map(|tally| tally.bytes.get()).sum(),
            statuses: counted.filter(|(_, count)| *count > 0).collect(),
            top_urls: self.top.list(Instant::now()),
            ..Figures::default()
        }
    }
}

fn label(place: usize) -> String {
    CODES.get(place).map_or_else(|| format!("{}xx", place - CODES.len() + 2), u16::to_string)
}
