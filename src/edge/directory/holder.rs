//! The other edges, in the order in which they are worth asking.

use std::net::SocketAddr;

use crate::config::{Config, Edge, Name};
use crate::placement::KeyId;

/// An edge that may hold an object.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Holder {
    pub name: Name,
    pub region: Name,
    /// Its peer port.
    pub address: SocketAddr,
}

impl Holder {
    pub fn new(config: &Config, edge: &Edge) -> Self {
        let region = config[edge.region].name.clone();
        Self { name: edge.name.clone(), region, address: edge.peer_address() }
    }
}

/// The Waypost edges other than `name`: its own region, that region's fallbacks, then the rest.
///
/// Each edge breaks ties in an order of its own, so that no holder is everyone's first choice.
pub fn nearest_first<'a>(config: &'a Config, name: &str) -> Vec<&'a Edge> {
    let Some(own) = config.edge_named(name).map(|id| &config[id]) else { return Vec::new() };
    let preferred: Vec<_> = [&own.region].into_iter().chain(&config[own.region].fallback).collect();
    let others = config.edges.iter().filter(|edge| edge.is_waypost() && edge.name != own.name);
    let mut others: Vec<_> = others.collect();
    others.sort_by_cached_key(|edge| {
        let distance = preferred.iter().position(|region| **region == edge.region);
        (distance.unwrap_or(usize::MAX), KeyId::from_parts([name, " ", &edge.name]))
    });
    others
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_own_region_comes_first_then_its_fallbacks_and_foreign_caches_never() {
        let text = "zone = 'cdn.test'
            region = [{ name = 'far' }, { name = 'near' }, { name = 'own', fallback = ['near'] }]
            edge = [
                { name = 'third', region = 'far', addresses = ['127.0.0.1'] },
                { name = 'second', region = 'near', addresses = ['127.0.0.2'] },
                { name = 'nginx', region = 'own', addresses = ['127.0.0.3'], probe = 'none' },
                { name = 'me', region = 'own', addresses = ['127.0.0.4'] },
                { name = 'first', region = 'own', addresses = ['127.0.0.5'] },
            ]";
        let config = Config::parse(text, "cdn.toml".as_ref()).unwrap();
        let names: Vec<_> = nearest_first(&config, "me").iter().map(|e| &*e.name).collect();
        assert_eq!(names, ["first", "second", "third"]);
    }
}
