//! Which nodes the operator has taken out of service. Routers merge their copies: the later order wins.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drains(BTreeMap<String, Order>);

/// Compared field by field, so that every router settles a tie in the same way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Order {
    /// Unix milliseconds, or just past the order that it replaces if that clock was ahead.
    given: u64,
    drained: bool,
}

impl Drains {
    pub fn has(&self, node: &str) -> bool {
        self.0.get(node).is_some_and(|order| order.drained)
    }

    /// The order to give now. It takes effect where it is merged.
    pub fn order(&self, node: &str, drained: bool, unix_millis: u64) -> Self {
        let after_last = self.0.get(node).map_or(0, |last| last.given.saturating_add(1));
        Self([(node.into(), Order { given: unix_millis.max(after_last), drained })].into())
    }

    /// `None` if `other` holds nothing new.
    pub fn merged(&self, other: &Self) -> Option<Self> {
        let news = other.0.iter().filter(|(node, order)| self.0.get(*node) < Some(order));
        let mut news = news.map(|(node, order)| (node.clone(), *order)).peekable();
        news.peek()?;
        Some(Self(self.0.clone().into_iter().chain(news).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_undrain_beats_the_drain_it_follows_even_from_a_slow_clock() {
        let drained = Drains::default().order("fra1", true, 9000);
        let undrained = drained.merged(&drained.order("fra1", false, 5)).unwrap();
        assert!(drained.has("fra1") && !undrained.has("fra1"));
        assert_eq!(undrained.merged(&drained), None);
    }

    #[test]
    fn orders_for_different_nodes_both_survive_a_merge() {
        let [one, two] = ["a", "b"].map(|node| Drains::default().order(node, true, 1));
        assert_eq!(one.merged(&two), two.merged(&one));
        assert!(one.merged(&two).is_some_and(|both| both.has("a") && both.has("b")));
    }
}
