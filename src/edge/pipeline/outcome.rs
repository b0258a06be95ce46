//! How a request was answered, for metrics, the access log and `Cache-Status` (RFC 9211).

use http::{HeaderName, HeaderValue};

use crate::edge::store::Tier;
use crate::edge::upstream::Kind;

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    pub source: Source,
    /// Why the request went further, if it did.
    pub forward: Option<Forward>,
    /// It shared another request's fill.
    pub collapsed: bool,
    pub stored: bool,
}

/// Where the answer came from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Memory,
    Disk,
    /// A stored copy that is past its lifetime.
    Stale,
    Peer,
    Origin,
    /// The origin, with a response that is not for the cache.
    Pass,
    /// The edge itself, with a refusal or a gateway error.
    Error,
    /// The edge itself, with a redirect or a refusal that the config asks for.
    Rule,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Forward {
    UriMiss,
    VaryMiss,
    Stale,
    /// The head is stored, and the first slice wanted is not.
    Partial,
    Method,
    Request,
    Bypass,
}

/// One edge's members of `Cache-Status`.
pub struct CacheStatus {
    name: String,
    /// By source, for requests that went no further.
    prepared: [HeaderValue; Source::ALL.len()],
}

impl Outcome {
    pub fn local(source: Source) -> Self {
        Self { source, forward: None, collapsed: false, stored: false }
    }

    pub fn forwarded(source: Source, forward: Forward) -> Self {
        Self { forward: Some(forward), ..Self::local(source) }
    }
}

impl Source {
    pub const HITS: [Self; 3] = [Self::Memory, Self::Disk, Self::Stale];
    pub const MISSES: [Self; 3] = [Self::Peer, Self::Origin, Self::Pass];
    pub const ALL: [Self; 8] = [
        Self::Memory,
        Self::Disk,
        Self::Stale,
        Self::Peer,
        Self::Origin,
        Self::Pass,
        Self::Error,
        Self::Rule,
    ];

    pub fn name(self) -> &'static str {
        ["memory", "disk", "stale", "peer", "origin", "pass", "error", "rule"][self as usize]
    }
}

impl From<Tier> for Source {
    fn from(tier: Tier) -> Self {
        match tier {
            Tier::Memory => Self::Memory,
            Tier::Disk => Self::Disk,
        }
    }
}

impl From<Kind> for Source {
    fn from(kind: Kind) -> Self {
        if kind == Kind::Origin { Self::Origin } else { Self::Peer }
    }
}

impl Forward {
    fn name(self) -> &'static str {
        ["uri-miss", "vary-miss", "stale", "partial", "method", "request", "bypass"][self as usize]
    }
}

impl CacheStatus {
    pub fn new(edge: &str) -> Self {
        // A token must start with a letter; any other name has to be a string.
        let is_token = edge.starts_with(|first: char| first.is_ascii_alphabetic());
        let name = if is_token { edge.into() } else { format!("\"{edge}\"") };
        Self { prepared: Source::ALL.map(|source| spell(&name, Outcome::local(source))), name }
    }

    pub fn of(&self, outcome: Outcome) -> HeaderValue {
        match outcome.forward {
            None => self.prepared[outcome.source as usize].clone(),
            Some(_) => spell(&self.name, outcome),
        }
    }
}

fn spell(name: &str, Outcome { source, forward, collapsed, stored }: Outcome) -> HeaderValue {
    let [kind, reason] = match forward {
        Some(reason) => ["; fwd=", reason.name()],
        None if matches!(source, Source::Error | Source::Rule) => ["", ""],
        None => ["; hit", ""],
    };
    let stored = if stored { "; stored" } else { "" };
    let collapsed = if collapsed { "; collapsed" } else { "" };
    let member = [name, kind, reason, stored, collapsed, "; detail=", source.name()].concat();
    HeaderValue::try_from(member).expect("an edge's name is a DNS label")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_member_is_a_structured_list_whatever_the_edge_is_called() {
        let miss = Outcome { stored: true, ..Outcome::forwarded(Source::Peer, Forward::UriMiss) };
        assert_eq!(CacheStatus::new("fra1").of(miss), "fra1; fwd=uri-miss; stored; detail=peer");
        for outcome in Source::ALL.map(Outcome::local).into_iter().chain([miss]) {
            let member = CacheStatus::new("1st").of(outcome);
            assert_eq!(sfv::Parser::new(&member).parse::<sfv::List>().unwrap().len(), 1);
        }
    }
}
