//! Which of the edges' addresses clients can use.

use std::net::IpAddr;

use super::dns::Family;
use crate::config::{Config, EdgeId};

#[derive(Default)]
pub struct Addresses {
    dead: Vec<(EdgeId, IpAddr)>,
    /// By family: the edges whose addresses of it are all dead.
    lost: [Vec<EdgeId>; 2],
    /// By family: those, and the edges that have none.
    lacking: [Vec<EdgeId>; 2],
}

impl Addresses {
    pub fn new(config: &Config, is_dead: impl Fn(EdgeId, IpAddr) -> bool) -> Self {
        let mut all = Self::default();
        for family in [Family::V4, Family::V6] {
            let (lost, lacking) =
                (&mut all.lost[family as usize], &mut all.lacking[family as usize]);
            for edge in config.edge_ids() {
                let own = config[edge]
                    .addresses
                    .iter()
                    .copied()
                    .filter(|&address| Family::of(address) == family);
                all.dead.extend(
                    own.clone()
                        .filter(|&address| is_dead(edge, address))
                        .map(|address| (edge, address)),
                );
                if own.clone().all(|address| is_dead(edge, address)) {
                    lacking.push(edge);
                    lost.extend((own.count() > 0).then_some(edge));
                }
            }
            if lacking.len() == config.edges.len() {
                lacking.clear();
            }
        }
        all
    }

    #[inline]
    pub fn is_dead(&self, edge: EdgeId, address: IpAddr) -> bool {
        self.dead.contains(&(edge, address))
    }

    /// The edges to leave out of a DNS answer, beyond those without the family.
    pub fn lost(&self, family: Family) -> &[EdgeId] {
        &self.lost[family as usize]
    }

    /// The edges that a client may be unable to reach, since it may have no other family.
    pub fn lacking(&self, client: IpAddr) -> &[EdgeId] {
        &self.lacking[Family::of(client) as usize]
    }
}
