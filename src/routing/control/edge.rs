//! What the controller knows about one edge.

use std::ops::Add;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::tick::Tick;
use crate::config::EdgeId;
use crate::placement::load::{Rate, Steered, Traffic, Usage, weight};
use crate::routing::counters::EdgeCounts;
use crate::routing::views::Views;

const REPORT_LIFE: Duration = Duration::from_secs(2);
/// An edge with less load sheds nothing, whatever it is guessed to be in for.
const QUIET: f64 = 0.25;

pub struct Account {
    pub usage: Usage,
    reported_at: Option<Instant>,
    redirects: Meter,
    answers: Meter,
    unexplained: Floor,
    pub warmth: f64,
    pub admitted: f64,
    /// `admitted`, as it was when the answers now in resolvers were given.
    admitted_lately: f64,
}

/// Decisions a second about one edge.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Sent {
    pub redirects: Rates,
    pub answers: Rates,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rates {
    /// Hot and cold, averaged as the edge averages its report.
    all: f64,
    /// Cold keys that it took.
    taken: f64,
    /// Cold keys that it took or refused.
    offered: f64,
}

/// What a plan has to make room for on one edge, besides the hot keys.
#[derive(Debug, Clone, Copy)]
pub struct Demand {
    /// Traffic that no decision accounts for, so none can move: a video's segments after one
    /// redirect, or the work of a router that cannot be reached.
    pub fixed: Traffic,
    /// Cold keys, if it refused none.
    pub offered: Traffic,
    /// Cold keys as it is.
    pub taken: Traffic,
}

#[derive(Default)]
struct Meter {
    all: f64,
    taken: Rate,
    offered: Rate,
}

/// The least of the last while, smoothed. Reports and totals are late by different amounts, so
/// they disagree briefly whenever traffic moves. Only a lasting difference is real.
#[derive(Default)]
struct Floor {
    value: Traffic,
    /// The least in this period, and in the one before.
    least: [Traffic; 2],
    age: f64,
}

impl Account {
    pub fn new(warmth: f64) -> Self {
        Self {
            usage: Usage::default(),
            reported_at: None,
            redirects: Meter::default(),
            answers: Meter::default(),
            unexplained: Floor::default(),
            warmth,
            admitted: warmth,
            admitted_lately: warmth,
        }
    }

    pub fn report(&mut self, usage: Usage, now: Instant) {
        (self.usage, self.reported_at) = (usage, Some(now));
    }

    pub fn expire(&mut self, now: Instant) {
        if self.reported_at.take_if(|at| now.duration_since(*at) > REPORT_LIFE).is_some() {
            self.usage = Usage::default();
        }
    }

    /// `mistaken` is the part of `counts` that was counted as cold and has turned out hot.
    pub fn count(&mut self, tick: &Tick, counts: &EdgeCounts, mistaken: &EdgeCounts) {
        let meters = [
            (&mut self.redirects, &tick.redirects, counts.redirects, mistaken.redirects),
            (&mut self.answers, &tick.answers, counts.answers, mistaken.answers),
        ];
        let weight = weight(tick.seconds, Usage::MEMORY);
        for (meter, window, [taken, refused, hot], [not_taken, not_refused, _]) in meters {
            meter.all += ((taken + hot) / tick.seconds - meter.all) * weight;
            let taken = (taken - not_taken).max(0.0);
            meter.taken.update(taken, window);
            meter.offered.update(taken + (refused - not_refused).max(0.0), window);
        }
    }

    /// Compares the report with what this router and the `peers` others have sent.
    pub fn reconcile(&mut self, tick: &Tick, views: &Views, others: Sent, peers: usize) {
        let (reported, sent) = (self.usage.objects, (self.sent() + others).redirects.all);
        let explained = Traffic { requests: sent, bytes: sent * reported.size() };
        let period = if peers == 0 { 0.75 } else { 2.0 };
        self.unexplained.update(reported - explained, tick.seconds, period);

        let weight = weight(tick.seconds, views.ttl / 2.0 + Usage::MEMORY);
        self.admitted_lately += (self.admitted - self.admitted_lately) * weight;
    }

    pub fn sent(&self) -> Sent {
        let rates = |meter: &Meter| Rates {
            all: meter.all,
            taken: meter.taken.get(),
            offered: meter.offered.get(),
        };
        Sent { redirects: rates(&self.redirects), answers: rates(&self.answers) }
    }

    pub fn traffic(&self, views: &Views, edge: EdgeId, others: Sent) -> Traffic {
        let sent = self.sent() + others;
        let mut traffic = self.usage.total();
        traffic.requests += (sent.redirects.all - self.usage.objects.requests).max(0.0);
        if views.edges[edge.index()].foreign {
            traffic.requests += sent.answers.all * views.requests_per_answer;
        }
        traffic
    }

    pub fn demand(
        &self,
        views: &Views,
        edge: EdgeId,
        others: Sent,
        is_hot: impl Fn(Steered) -> bool,
    ) -> Demand {
        let Sent { redirects, answers } = self.sent() + others;
        let (mut names, mut objects) = (self.usage.names, self.usage.objects);
        for &(steered, part) in self.usage.top.iter().filter(|(key, _)| is_hot(*key)) {
            match steered {
                Steered::Name(_) => names = names - part,
                Steered::Object(_) => objects = objects - part,
            }
        }
        let edge = &views.edges[edge.index()];
        let (names_taken, names_offered) = if edge.foreign {
            let answer = Traffic { requests: views.requests_per_answer, bytes: 0.0 };
            (answer * answers.taken, answer * answers.offered)
        } else if edge.limits.load(self.usage.total()) < QUIET {
            (names, names)
        } else {
            (names, names * self.admitted_lately.max(0.05).recip())
        };
        let redirect = Traffic { requests: 1.0, bytes: objects.size() };
        Demand {
            fixed: self.unexplained.value,
            offered: names_offered + redirect * redirects.offered,
            taken: names_taken + redirect * redirects.taken,
        }
    }
}

impl Floor {
    fn update(&mut self, sample: Traffic, seconds: f64, period: f64) {
        self.age += seconds;
        if self.age >= period {
            (self.least, self.age) = ([sample, self.least[0]], 0.0);
        }
        self.least[0] = self.least[0].min(sample);
        self.value.blend(self.least[0].min(self.least[1]), weight(seconds, period));
    }
}

impl Add for Sent {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let add = |a: Rates, b: Rates| Rates {
            all: a.all + b.all,
            taken: a.taken + b.taken,
            offered: a.offered + b.offered,
        };
        Self {
            redirects: add(self.redirects, other.redirects),
            answers: add(self.answers, other.answers),
        }
    }
}
