//! The name server's metrics, with every label resolved before the first query.

use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntGauge, Registry};

use super::answer::Outcome;
use super::code::Code;
use super::rate_limit::Verdict;
use crate::node::metrics::{counters, register};
use crate::zone::Type;

/// Any other type counts as `other`. The commonest come first, as the list is searched in order.
const TYPES: [Type; 14] = [
    Type::A,
    Type::AAAA,
    Type::HTTPS,
    Type::NS,
    Type::SOA,
    Type::CNAME,
    Type::MX,
    Type::TXT,
    Type::SRV,
    Type::PTR,
    Type::CAA,
    Type::DS,
    Type::SVCB,
    Type::ANY,
];

const CODES: [(Code, &str); 9] = [
    (Code::NoError, "NOERROR"),
    (Code::NxDomain, "NXDOMAIN"),
    (Code::Refused, "REFUSED"),
    (Code::FormErr, "FORMERR"),
    (Code::ServFail, "SERVFAIL"),
    (Code::NotImp, "NOTIMP"),
    (Code::YxDomain, "YXDOMAIN"),
    (Code::BadVers, "BADVERS"),
    (Code::BadCookie, "BADCOOKIE"),
];

const SECONDS: [f64; 10] = [1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 5e-3, 0.025, 0.1];

pub struct Metrics {
    pub udp_duration: Histogram,
    pub tcp_duration: Histogram,
    pub tls_duration: Histogram,
    pub quic_duration: Histogram,
    pub https_duration: Histogram,
    pub unsent: IntCounter,
    pub tcp_connections: IntGauge,
    pub tcp_evictions: IntCounter,
    queries: Vec<[IntCounter; CODES.len()]>,
    truncated: IntCounter,
    slipped: IntCounter,
    dropped: IntCounter,
    ignored: IntCounter,
    unsigned: IntCounter,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name, help| register(registry, IntCounter::new(name, help)?);

        let help = "DNS queries, by the type asked for and the response code.";
        let queries = counters(registry, "waypost_dns_queries_total", help, &["type", "code"])?;
        let label = |kind: Type| if kind == Type::ANY { "ANY".into() } else { kind.to_string() };
        let types = TYPES.into_iter().map(label).chain(["other".into()]);
        let row = |kind: String| CODES.map(|(_, code)| queries.with_label_values(&[&kind, code]));

        let help = "Time from reading a DNS query to handing its reply to the kernel.";
        let options = HistogramOpts::new("waypost_dns_duration_seconds", help);
        let durations = HistogramVec::new(options.buckets(SECONDS.into()), &["transport"])?;
        let durations = register(registry, durations)?;

        let help = "UDP replies over the rate limit, by whether they were truncated or dropped.";
        let limited = counters(registry, "waypost_dns_rate_limited_total", help, &["action"])?;
        let connections = IntGauge::new("waypost_dns_tcp_connections", "Open DNS connections.")?;
        Ok(Self {
            udp_duration: durations.with_label_values(&["udp"]),
            tcp_duration: durations.with_label_values(&["tcp"]),
            tls_duration: durations.with_label_values(&["tls"]),
            quic_duration: durations.with_label_values(&["quic"]),
            https_duration: durations.with_label_values(&["https"]),
            unsent: counter(
                "waypost_dns_send_errors_total",
                "UDP replies that the kernel refused.",
            )?,
            tcp_connections: register(registry, connections)?,
            tcp_evictions: counter(
                "waypost_dns_tcp_evictions_total",
                "DNS connections closed to stay within dns.tcp_connections.",
            )?,
            queries: types.map(row).collect(),
            truncated: counter("waypost_dns_truncated_total", "Replies too large to send whole.")?,
            slipped: limited.with_label_values(&["truncated"]),
            dropped: limited.with_label_values(&["dropped"]),
            unsigned: counter(
                "waypost_dns_over_signing_budget_total",
                "Queries for made-up names that were truncated or failed, unsigned.",
            )?,
            ignored: counter("waypost_dns_ignored_total", "Packets that were not queries.")?,
        })
    }

    pub fn count(&self, outcome: Option<Outcome>) {
        let Some(Outcome { kind, code, truncated, verdict, is_over_budget, .. }) = outcome else {
            return self.ignored.inc();
        };
        let row = TYPES.iter().position(|&known| Some(known) == kind).unwrap_or(TYPES.len());
        if let Some(column) = CODES.iter().position(|&(known, _)| known == code) {
            self.queries[row][column].inc();
        }
        if is_over_budget {
            self.unsigned.inc();
        }
        match verdict {
            Verdict::Send if truncated => self.truncated.inc(),
            Verdict::Send => {}
            Verdict::Slip => self.slipped.inc(),
            Verdict::Drop => self.dropped.inc(),
        }
    }
}
