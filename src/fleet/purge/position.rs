//! How far a node has read each router's log.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;

use http::HeaderValue;
use serde::{Deserialize, Serialize};

/// A version vector: for each router, the last of its purges that a node has applied.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen(BTreeMap<Arc<str>, Position>);

/// A place in one router's log. A router that loses its log begins a higher epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: u64,
    /// The number of purges up to here.
    pub sequence: u64,
}

const HEADER_VERSION: &str = "1";

impl Seen {
    pub fn get(&self, router: &str) -> Option<Position> {
        self.0.get(router).copied()
    }

    /// Moves forward only.
    pub fn advance(&mut self, router: &Arc<str>, to: Position) {
        let position = self.0.entry(router.clone()).or_insert(to);
        *position = to.max(*position);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, Position)> {
        self.0.iter().map(|(router, position)| (router, *position))
    }

    pub fn has(&self, router: &str, position: Position) -> bool {
        self.get(router) >= Some(position)
    }

    pub fn covers(&self, other: &Seen) -> bool {
        other.iter().all(|(router, position)| self.has(router, position))
    }

    /// The positions of the routers that `keep` accepts, as `1 ns1:EPOCH:SEQUENCE ns2:...`.
    pub fn to_header(&self, keep: impl Fn(&str) -> bool) -> Option<HeaderValue> {
        let mut text = String::from(HEADER_VERSION);
        for (router, position) in self.iter().filter(|(router, _)| keep(router)) {
            write!(text, " {router}:{}:{}", position.epoch, position.sequence).ok()?;
        }
        HeaderValue::try_from(text).ok()
    }

    pub fn from_header(header: &HeaderValue) -> Option<Seen> {
        let mut words = header.to_str().ok()?.split(' ');
        words.next().filter(|version| *version == HEADER_VERSION)?;
        let position = |word: &str| {
            let (router, numbers) = word.split_once(':')?;
            let (epoch, sequence) = numbers.split_once(':')?;
            let position =
                Position { epoch: epoch.parse().ok()?, sequence: sequence.parse().ok()? };
            Some((router.into(), position))
        };
        words.map(position).collect::<Option<_>>().map(Seen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(header: &'static str) -> Option<Seen> {
        Seen::from_header(&HeaderValue::from_static(header))
    }

    #[test]
    fn a_vector_covers_another_only_if_it_is_behind_for_no_router() {
        let covers = |a, b| seen(a).unwrap().covers(&seen(b).unwrap());
        assert!(covers("1 a:1:5 b:1:2", "1 a:1:5"));
        assert!(covers("1 a:2:0", "1 a:1:9"));
        assert!(!covers("1 a:1:9 b:1:1", "1 a:1:5 b:1:2"));
        assert!(!covers("1", "1 a:1:0"));
    }

    #[test]
    fn the_header_leaves_out_routers_that_are_gone() {
        let header = seen("1 a:7:5 b:8:2").unwrap().to_header(|router| router == "b");
        assert_eq!(header.unwrap(), "1 b:8:2");
    }

    #[test]
    fn a_malformed_or_newer_header_is_not_read() {
        for header in ["", "2 a:1:1", "1 a", "1 a:1", "1 a:1:-1", "1 a:1:1:1"] {
            assert_eq!(seen(header), None, "{header}");
        }
    }
}
