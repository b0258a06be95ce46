//! Each key's own tree over a region's edges (Karger et al., 1997), rooted at the key's home.

use crate::caching::relay;
use crate::config::{Config, EdgeId, RegionId};
use crate::placement::{KeyId, Placement};

/// Above any rank, so that every edge outside a shield region is above every edge in it.
const OUTSIDE_SHIELD: u32 = 1 << 16;

/// How far a fill is from the origin. A peer's request waits only for fills at a level below its
/// own, so no circle of fills can wait for each other, whatever each edge's config says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(pub u32);

impl Level {
    /// No fill is below it, so such a request is answered from the store or not at all.
    pub const STORED_ONLY: Self = Self(0);
    /// A fill for an edge that has lost the origin. It asks no peer, and no other peer waits for it.
    pub const DETOUR: Self = Self(u32::MAX);
}

pub struct Tree {
    pub own: EdgeId,
    region: RegionId,
    /// `None` if the tree is turned off.
    degree: Option<usize>,
    /// By region.
    members: Vec<Members>,
}

struct Members {
    placement: Placement,
    edges: Vec<EdgeId>,
}

impl Tree {
    pub fn new(config: &Config, own: EdgeId) -> anyhow::Result<Self> {
        let members = |region| {
            // Leaving foreign caches out does not change the order of the rest.
            let takes_part = |&id: &EdgeId| config[id].is_waypost() || id == own;
            let edges = config.edge_ids().filter(|&id| config[id].region == region);
            let edges: Vec<_> = edges.filter(takes_part).collect();
            let weights = edges.iter().map(|&id| (config[id].name.as_str(), config[id].weight));
            anyhow::Ok(Members {
                placement: Placement::new(config.routing.algorithm, weights)?,
                edges,
            })
        };
        Ok(Self {
            own,
            region: config[own].region,
            degree: config.peering.tree.then_some(config.peering.degree),
            members: config.region_ids().map(members).collect::<Result<_, _>>()?,
        })
    }

    /// It counts edges that are down too, so that edges agree on it while they disagree on health.
    pub fn level(&self, key: KeyId, shield: Option<RegionId>) -> Level {
        let outside = shield.is_some_and(|shield| shield != self.region);
        Level(self.above(key).count() as u32 + if outside { OUTSIDE_SHIELD } else { 0 })
    }

    /// The hops from this edge to the key's home, while all edges are up.
    pub fn depth(&self, key: KeyId) -> usize {
        self.degree.map_or(0, |degree| relay::depth(self.above(key).count(), degree))
    }

    /// The key's order in this edge's region.
    pub fn homes(&self, key: KeyId) -> impl Iterator<Item = EdgeId> {
        self.order(self.region, key)
    }

    /// This edge's parent among those that are `usable`. `None` if it is the home.
    pub fn parent(&self, key: KeyId, usable: impl Fn(EdgeId) -> bool) -> Option<EdgeId> {
        let degree = self.degree?;
        let above: smallvec::SmallVec<[EdgeId; 32]> =
            self.above(key).filter(|&id| usable(id)).collect();
        Some(above[above.len().checked_sub(1)? / degree])
    }

    /// The key's home in the `shield` region, unless this edge is in it.
    pub fn shield(
        &self,
        key: KeyId,
        shield: Option<RegionId>,
        usable: impl Fn(EdgeId) -> bool,
    ) -> Option<EdgeId> {
        self.other(shield.filter(|&shield| shield != self.region)?, key, usable)
    }

    /// This edge's region, and then the others in the config's order.
    pub fn regions(&self) -> impl Iterator<Item = RegionId> {
        let all = (0..self.members.len() as u16).map(RegionId);
        std::iter::once(self.region).chain(all.filter(|&region| region != self.region))
    }

    /// The first `usable` edge for the key in `region`, other than this one.
    pub fn other(
        &self,
        region: RegionId,
        key: KeyId,
        usable: impl Fn(EdgeId) -> bool,
    ) -> Option<EdgeId> {
        self.order(region, key).find(|&id| id != self.own && usable(id))
    }

    fn above(&self, key: KeyId) -> impl Iterator<Item = EdgeId> {
        self.order(self.region, key).take_while(|&id| id != self.own)
    }

    fn order(&self, region: RegionId, key: KeyId) -> impl Iterator<Item = EdgeId> {
        let Members { placement, edges } = &self.members[region.index()];
        placement.order(key).map(|index| edges[index])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tree as each of 13 edges sees it. The last one is alone in a second region.
    fn trees(peering: &str) -> Vec<Tree> {
        let edge = |n| {
            let region = if n < 12 { "eu" } else { "us" };
            format!("{{ name = 'e{n}', region = '{region}', addresses = ['127.0.1.{}'] }},", n + 1)
        };
        let edges: String = (0..13).map(edge).collect();
        let text = format!(
            "zone = 'cdn.test'\nregion = [{{ name = 'eu' }}, {{ name = 'us' }}]\n\
             edge = [{edges}]\npeering = {{ {peering} }}"
        );
        let config = Config::parse(&text, "cdn.toml".as_ref()).unwrap();
        config.edge_ids().map(|id| Tree::new(&config, id).unwrap()).collect()
    }

    #[test]
    fn the_live_edges_form_one_tree_of_the_degree_whose_levels_fall_towards_the_home() {
        let trees = trees("degree = 3");
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (key, dead) = (KeyId::new(random.u64(..).to_be_bytes()), random.u16(..) & !1);
            let alive = |id: EdgeId| dead >> id.0 & 1 == 0;
            let (mut children, mut homes) = ([0; 12], 0);
            for tree in trees[..12].iter().filter(|tree| alive(tree.own)) {
                let Some(parent) = tree.parent(key, alive) else {
                    homes += 1;
                    continue;
                };
                children[parent.index()] += 1;
                assert!(alive(parent));
                assert!(trees[parent.index()].level(key, None) < tree.level(key, None));
            }
            assert_eq!(homes, 1);
            assert!(children.iter().all(|&count| count <= 3));
        }
    }

    #[test]
    fn a_shield_is_below_every_other_region_and_asks_no_shield_itself() {
        let (trees, key, shield) = (trees(""), KeyId::new("a"), Some(RegionId(0)));
        let home = trees[12].shield(key, shield, |_| true).unwrap();
        assert_eq!(trees[home.index()].parent(key, |_| true), None);
        for tree in &trees[..12] {
            assert!(tree.level(key, shield) < trees[12].level(key, shield));
            assert_eq!(tree.shield(key, shield, |_| true), None);
        }
    }

    #[test]
    fn without_the_tree_every_edge_is_a_home() {
        assert!(
            trees("tree = false").iter().all(|it| it.parent(KeyId::new("a"), |_| true).is_none())
        );
    }
}
