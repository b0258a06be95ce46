//! Clients' requests in counters, each looked up by its labels once.

use std::sync::Arc;

use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Registry, Result,
};

use super::outcome::Source;
use crate::node::metrics::{counters, register};

const SECONDS: [f64; 14] =
    [0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0];

pub struct Metrics {
    /// For requests that name no service.
    pub unknown: Arc<Tallies>,
    response_seconds: [Histogram; Source::ALL.len()],
    requests: IntCounterVec,
    sent: IntCounterVec,
}

/// One service's counters, by source.
pub struct Tallies([Tally; Source::ALL.len()]);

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
        Ok(Self {
            unknown: Tallies::new(&requests, &sent, ""),
            response_seconds: Source::ALL.map(|source| seconds.with_label_values(&[source.name()])),
            requests,
            sent,
        })
    }

    pub fn of_service(&self, name: &str) -> Arc<Tallies> {
        Tallies::new(&self.requests, &self.sent, name)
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
    fn new(requests: &IntCounterVec, sent: &IntCounterVec, service: &str) -> Arc<Self> {
        Arc::new(Self(Source::ALL.map(|source| Tally {
            requests: requests.with_label_values(&[service, source.name()]),
            bytes: sent.with_label_values(&[service, source.name()]),
        })))
    }

    pub fn of(&self, source: Source) -> &Tally {
        &self.0[source as usize]
    }
}
