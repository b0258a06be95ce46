//! A log as a stream of requests in time.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::Context;

use super::Request;
use crate::placement::KeyId;
use crate::simulate::scenario::Prefetch;
use crate::simulate::trace::{Lines, Parser, Trace, number, shown};
use crate::simulate::{Scenario, Steering};

/// Requests that are read ahead, to put their times in order.
const AHEAD: usize = 1 << 17;
/// Seconds that time must go back by to count as the start of another log.
const REWIND: f64 = 300.0;

/// Lines that were skipped.
#[derive(Debug, Clone, PartialEq)]
pub struct Unreadable {
    pub count: u64,
    pub first_number: u64,
    pub first_text: String,
}

pub struct Replay {
    trace: Arc<Trace>,
    lines: Lines,
    parser: Parser,
    service: String,
    object_size: u64,
    wants_clients: bool,
    wants_names: bool,
    /// Seconds for each of the log's, or for each request if it has no times.
    step: f64,
    /// In the file's order, with the log's own times.
    ahead: VecDeque<Request>,
    /// How many at the front of `ahead` have their final times.
    ready: usize,
    /// The log's time at the clock's zero.
    origin: Option<f64>,
    clock: f64,
    pub unreadable: Option<Unreadable>,
}

impl Replay {
    pub fn new(trace: &Arc<Trace>, scenario: &Scenario, rate: f64) -> anyhow::Result<Self> {
        let settings = &scenario.settings;
        Ok(Self {
            trace: trace.clone(),
            lines: trace.lines()?,
            parser: trace.parser(),
            service: scenario.service().into(),
            object_size: settings.object_size,
            wants_names: scenario.prefetch == Prefetch::Pattern,
            wants_clients: scenario.prefetch == Prefetch::Pattern
                || settings.steering == Steering::Dns
                || scenario.fleet.regions.len() > 1,
            step: if trace.is_timed() { scenario.speed } else { rate }.recip(),
            ahead: VecDeque::new(),
            ready: 0,
            origin: None,
            clock: 0.0,
            unreadable: None,
        })
    }

    pub fn is_timed(&self) -> bool {
        self.trace.is_timed()
    }

    pub fn done(&self) -> f64 {
        self.lines.done()
    }

    pub fn next(&mut self) -> anyhow::Result<Option<Request>> {
        if !self.is_timed() {
            let at = self.clock * self.step;
            self.clock += 1.0;
            return Ok(self.read()?.map(|request| Request { at, ..request }));
        }
        if self.ready == 0 {
            while self.ahead.len() < AHEAD
                && let Some(request) = self.read()?
            {
                self.ahead.push_back(request);
            }
            self.ready = arrange(self.ahead.make_contiguous());
        }
        let Some(request) = self.ahead.pop_front() else { return Ok(None) };
        self.ready -= 1;
        let origin = self.origin.get_or_insert(request.at.floor());
        if request.at - *origin < self.clock - REWIND {
            *origin = request.at - self.clock;
        }
        self.clock = self.clock.max(request.at - *origin);
        Ok(Some(Request { at: self.clock * self.step, ..request }))
    }

    fn read(&mut self) -> anyhow::Result<Option<Request>> {
        loop {
            let more = self.lines.advance().with_context(|| {
                format!(
                    "cannot read the trace {} past line {}",
                    self.trace.name(),
                    self.lines.number
                )
            })?;
            if !more {
                return Ok(None);
            }
            if self.parser.is_heading(self.lines.line()) {
                continue;
            }
            let Some(entry) = self.parser.parse(self.lines.line()) else {
                let first = || Unreadable {
                    count: 0,
                    first_number: self.lines.number,
                    first_text: shown(self.lines.line()),
                };
                self.unreadable.get_or_insert_with(first).count += 1;
                continue;
            };
            let site = entry.site.as_deref().unwrap_or(&self.service);
            let bytes = entry.bytes.or(entry.size).unwrap_or(self.object_size).min(1 << 40);
            return Ok(Some(Request {
                at: entry.time,
                key: KeyId::from_parts([site.as_bytes(), &entry.target]),
                bytes,
                size: entry.size.unwrap_or(bytes),
                cacheable: entry.cacheable,
                name: self
                    .wants_names
                    .then(|| format!("{site} {}", String::from_utf8_lossy(&entry.target)).into()),
                client: self.wants_clients.then(|| number(&entry.client)).flatten(),
            }));
        }
    }
}

/// Servers log a request when it ends, and most only to the second. So this sorts the times,
/// leaves the requests in the file's order, and spreads those of one second evenly over it.
///
/// Gives how many are done. The rest wait for the lines that follow them.
fn arrange(requests: &mut [Request]) -> usize {
    let mut times: Vec<_> = requests.iter().map(|request| request.at).collect();
    times.sort_by(f64::total_cmp);
    requests.iter_mut().zip(&times).for_each(|(request, &time)| request.at = time);
    let to_the_second = times.iter().all(|time| time.fract() == 0.0);
    let enough = if requests.len() < AHEAD { requests.len() } else { AHEAD / 2 };
    let mut done = 0;
    for second in requests.chunk_by_mut(|a, b| a.at == b.at) {
        let gap = if to_the_second { (second.len() as f64).recip() } else { 0.0 };
        second.iter_mut().zip(0..).for_each(|(request, nth)| request.at += gap * f64::from(nth));
        done += second.len();
        if done >= enough {
            break;
        }
    }
    done
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_sorted_and_spread_while_requests_keep_their_order() {
        let key = KeyId::new("");
        let request = |(at, bytes)| Request {
            at,
            key,
            bytes,
            size: 0,
            cacheable: true,
            client: None,
            name: None,
        };
        let mut requests = [(9.0, 0), (5.0, 1), (9.0, 2), (7.0, 3)].map(request);
        assert_eq!(arrange(&mut requests), 4);
        assert_eq!(requests, [(5.0, 0), (7.0, 1), (9.0, 2), (9.5, 3)].map(request));
    }
}
