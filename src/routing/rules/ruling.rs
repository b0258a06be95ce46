//! Goes through the rules in order.
//!
//! Origins differ on how they read an odd path. An action that guards the origin applies if any
//! reading meets its rule, and one that makes a response last longer only if all do.

use std::net::IpAddr;
use std::time::Duration;

use http::Request;
use smallvec::SmallVec;

use super::countries::Countries;
use crate::config::{End, FieldEdit, Rule};
use crate::matching::may_climb;
use crate::matching::{Facts, Readings, Template};
use crate::routing::target::{bare_host, host_of};

/// Rules are named by their places in the service's list.
#[derive(Debug, Default, PartialEq)]
pub struct Ruling {
    /// In order. Their header fields apply.
    pub met: SmallVec<[usize; 4]>,
    pub is_denied: bool,
    pub redirect: Option<String>,
    pub bypasses_cache: bool,
    pub ttl: Option<Duration>,
    pub origin: Option<usize>,
    pub rate_limit: Option<usize>,
    /// The key, in place of the request's own.
    pub rewrite: Option<String>,
    /// Responses are shared only within a partition. Zero unless a rule changes what is stored.
    pub partition: u64,
}

/// How far to go.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// Until a rule denies or redirects.
    Client,
    /// Past those, since the operator fetches for the clients that they let through.
    Prefetch,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("servers could read this path in too many ways")]
pub struct Unreadable;

pub fn facts<'a, B>(
    request: &'a Request<B>,
    client: Option<IpAddr>,
    countries: &Countries,
) -> Facts<'a> {
    Facts {
        method: request.method(),
        host: host_of(request).map_or("", bare_host),
        query: request.uri().query().unwrap_or_default(),
        headers: request.headers(),
        territory: client.and_then(|client| countries.of(client)),
        client,
    }
}

impl Ruling {
    /// `key` is the path and query that the origin would be asked for.
    pub fn of(rules: &[Rule], key: &str, facts: &Facts, reach: Reach) -> Result<Self, Unreadable> {
        let (path, query) = key.split_once('?').unwrap_or((key, ""));
        let Readings { usual, others } = Readings::of(path).ok_or(Unreadable)?;
        let (mut ruling, mut is_ttl_by_path) = (Self::default(), true);
        for (index, rule) in rules.iter().enumerate() {
            let meets = |path: &[u8]| {
                rule.when.hold(path, facts)
                    && !rule.unless.as_ref().is_some_and(|it| it.hold(path, facts))
            };
            let (is_met, by_others) =
                (meets(&usual), others.iter().filter(|path| meets(path)).count());
            if !is_met && by_others == 0 {
                continue;
            }
            let by_all = is_met && by_others == others.len();
            ruling.rate_limit = rule.rate_limit.and(Some(index)).or(ruling.rate_limit);
            ruling.bypasses_cache = rule
                .cache
                .filter(|&cache| by_all || !cache)
                .map_or(ruling.bypasses_cache, |cache| !cache);
            ruling.is_denied = reach == Reach::Client && matches!(rule.end, Some(End::Deny));
            if !is_met && !ruling.is_denied {
                continue;
            }
            ruling.met.push(index);
            let fill = |to: &Template, query| {
                to.fill(rule.when.paths.as_deref().unwrap_or_default(), &usual, query)
            };
            if let (Some(End::Redirect(to)), Reach::Client) = (&rule.end, reach) {
                ruling.redirect = Some(fill(to, facts.query));
            }
            if ruling.is_denied || ruling.redirect.is_some() {
                return Ok(ruling);
            }
            if rule.ttl.is_some() && by_all {
                (ruling.ttl, is_ttl_by_path) = (rule.ttl, rule.is_by_path());
            }
            ruling.origin = rule.origin.as_ref().and(Some(index)).or(ruling.origin);
            ruling.rewrite =
                rule.rewrite.as_ref().map(|to| fill(to, query)).or(ruling.rewrite.take());
        }
        if ruling
            .rewrite
            .as_ref()
            .is_some_and(|key| may_climb(key.split('?').next().unwrap_or_default()))
        {
            return Err(Unreadable);
        }
        // After a rewrite, other paths lead to the same key, and may have been given other lifetimes.
        ruling.partition =
            ruling.work_out_partition(rules, is_ttl_by_path && ruling.rewrite.is_none());
        Ok(ruling)
    }

    pub fn changes_nothing(&self) -> bool {
        self.met.is_empty() && self.rate_limit.is_none() && !self.bypasses_cache
    }

    /// Goes by the outcome, so that requests which come to the same by different rules share.
    fn work_out_partition(&self, rules: &[Rule], is_ttl_by_key: bool) -> u64 {
        let mut edits = SmallVec::<[&FieldEdit; 8]>::new();
        for edit in self.met.iter().rev().flat_map(|&rule| &rules[rule].request_headers) {
            if edits.iter().all(|later| later.name != edit.name) {
                edits.push(edit);
            }
        }
        let ttl = self
            .ttl
            .filter(|_| !is_ttl_by_key)
            .map(|ttl| (ttl.as_millis() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15));
        let marks = edits
            .iter()
            .map(|edit| edit.mark())
            .chain(self.origin.and_then(|rule| rules[rule].origin_mark()))
            .chain(ttl);
        marks.reduce(u64::wrapping_add).map_or(0, |sum| sum | 1)
    }
}
