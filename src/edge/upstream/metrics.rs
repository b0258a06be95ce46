//! The kinds of upstream, and what came of the requests to each.

use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Registry, Result,
};

use super::failure::Failure;
use crate::node::metrics::{counters, register};

const ORIGIN_SECONDS: [f64; 10] = [0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];

/// In the order in which they are asked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The edge that last took the object from this one. It answers from its store alone.
    Pointer,
    Parent,
    /// An edge that a directory says has the object. It answers from its store alone.
    Holder,
    /// A cache of another make.
    Sibling,
    /// The key's home in the service's shield region.
    Shield,
    /// An edge that goes to the origin for this one, while this one cannot.
    Detour,
    Origin,
}

#[derive(Clone)]
pub struct Metrics {
    by_kind: [Counts; Kind::ALL.len()],
    origin_responses: IntCounterVec,
    origin_seconds: HistogramVec,
}

#[derive(Clone)]
pub struct Counts {
    pub kind: Kind,
    pub answered: IntCounter,
    pub refused: IntCounter,
    pub failed: IntCounter,
    pub bytes: IntCounter,
}

impl Counts {
    /// Counts what came of a request to the cache `name`.
    pub(super) fn note<T>(&self, reply: &std::result::Result<Option<T>, Failure>, name: &str) {
        match reply {
            Ok(Some(_)) => self.answered.inc(),
            Ok(None) => self.refused.inc(),
            Err(failure) => {
                self.failed.inc();
                tracing::debug!("cannot fill from {name}: {failure}");
            }
        }
    }
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Pointer,
        Self::Parent,
        Self::Holder,
        Self::Sibling,
        Self::Shield,
        Self::Detour,
        Self::Origin,
    ];

    /// Whether the key has a home nearer to the origin than the asker.
    pub fn is_relayed(self) -> bool {
        matches!(self, Self::Pointer | Self::Parent)
    }

    pub fn name(self) -> &'static str {
        ["pointer", "parent", "holder", "sibling", "shield", "detour", "origin"][self as usize]
    }
}

impl Metrics {
    pub fn new(registry: &Registry) -> Result<Self> {
        let family = |name, help, labels: &[&str]| counters(registry, name, help, labels);
        let help = "Requests to peers and origins. One that breaks off is answered, then failed.";
        let asked = family("waypost_upstream_requests_total", help, &["upstream", "outcome"])?;
        let help = "Body bytes received from peers and origins.";
        let received = family("waypost_upstream_bytes_total", help, &["upstream"])?;
        let help = "Requests to a service's origin, by the class of their status.";
        let origin_responses =
            family("waypost_origin_responses_total", help, &["service", "class"])?;
        let help = "Time from a request to a service's origin to the head of its response.";
        let options = HistogramOpts::new("waypost_origin_response_seconds", help)
            .buckets(ORIGIN_SECONDS.into());
        Ok(Self {
            origin_responses,
            origin_seconds: register(registry, HistogramVec::new(options, &["service"])?)?,
            by_kind: Kind::ALL.map(|kind| Counts {
                kind,
                answered: asked.with_label_values(&[kind.name(), "answered"]),
                refused: asked.with_label_values(&[kind.name(), "refused"]),
                failed: asked.with_label_values(&[kind.name(), "failed"]),
                bytes: received.with_label_values(&[kind.name()]),
            }),
        })
    }

    /// For no response, then for 2xx to 5xx.
    pub(super) fn origin_responses(&self, service: &str) -> [IntCounter; 5] {
        ["none", "2xx", "3xx", "4xx", "5xx"]
            .map(|class| self.origin_responses.with_label_values(&[service, class]))
    }

    pub(super) fn origin_seconds(&self, service: &str) -> Histogram {
        self.origin_seconds.with_label_values(&[service])
    }

    pub(super) fn of(&self, kind: Kind) -> &Counts {
        &self.by_kind[kind as usize]
    }
}
