//! Which edge a key belongs to, and which edges come after it.
//!
//! A [`Placement`] gives each key its own order of a set of edges. The order depends on the edges'
//! names and weights alone, so all routers and edges, and your own program, agree on it without
//! talking. It is the same on every platform and in every release.
//!
//! Leaving an edge out never changes the order of the others. So there is no need to build a new
//! placement when an edge goes down: skip it.
//!
//! ```
//! use waypost::placement::{Algorithm, KeyId, Placement};
//!
//! // The edges of one region, with their weights.
//! let edges = [("fra1", 2), ("ams1", 1), ("lon1", 1)];
//! let placement = Placement::new(Algorithm::Rendezvous, edges)?;
//!
//! // An object's key is its service's name, then its path and query.
//! let key = KeyId::new("static/a.png");
//! let order: Vec<&str> = placement.order(key).map(|edge| edges[edge].0).collect();
//! assert_eq!(order, ["lon1", "fra1", "ams1"]);
//! # Ok::<(), waypost::placement::Error>(())
//! ```

mod error;
mod key;
pub(crate) mod load;
mod logarithm;
mod member;
mod rendezvous;
mod ring;

pub use error::Error;
pub use key::KeyId;
pub(crate) use key::mix;
pub use member::MAX_WEIGHT;
use member::Member;
use rendezvous::Rendezvous;
use ring::Ring;

/// An order of a set of edges for every key.
#[derive(Clone, Debug)]
pub struct Placement(Method);

#[derive(Clone, Debug)]
enum Method {
    Rendezvous(Rendezvous),
    Ring(Ring),
}

impl Placement {
    /// Places keys on `edges`, each a name and a weight. Letter case in names is ignored.
    ///
    /// # Errors
    /// If a name comes twice, a weight is out of range, or a ring would be too large.
    pub fn new<N: AsRef<str>>(
        algorithm: Algorithm,
        edges: impl IntoIterator<Item = (N, u32)>,
    ) -> Result<Self, Error> {
        let mut members = Vec::new();
        for (index, (name, weight)) in edges.into_iter().enumerate() {
            let name = name.as_ref().to_ascii_lowercase();
            if !(1..=MAX_WEIGHT).contains(&weight) {
                return Err(Error::Weight { name, weight });
            }
            members.push(Member { name, weight, index });
        }
        // Ties go to the earlier member, which must not depend on how the caller listed them.
        members.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        if let Some(pair) = members.windows(2).find(|pair| pair[0].name == pair[1].name) {
            return Err(Error::Duplicate { name: pair[0].name.clone() });
        }
        Ok(Self(match algorithm {
            Algorithm::Rendezvous => Method::Rendezvous(Rendezvous::new(&members)),
            Algorithm::Ring => Method::Ring(Ring::new(&members)?),
        }))
    }

    /// Every edge once, best first, as its position in the list given to [`Placement::new`].
    ///
    /// This never allocates, and ranks little more than is taken from it.
    pub fn order(&self, key: KeyId) -> impl Iterator<Item = usize> + '_ {
        match &self.0 {
            Method::Rendezvous(edges) => match edges.order_by_draw(key) {
                Some(order) => Order::ByDraw(order),
                None => Order::Rendezvous(edges.order(key)),
            },
            Method::Ring(ring) => Order::Ring(ring.order(key)),
        }
    }

    /// All of [`Placement::order`] at once, which is quicker when there are hundreds of edges.
    pub fn full_order(&self, key: KeyId) -> Vec<usize> {
        match &self.0 {
            Method::Rendezvous(edges) => edges.full_order(key),
            Method::Ring(ring) => ring.order(key).collect(),
        }
    }
}

/// How a [`Placement`] orders edges: the config's `routing.algorithm`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// Weighted highest random weight. Each edge's share of the keys is its share of the weight.
    #[default]
    Rendezvous,
    /// A ring with 160 virtual nodes for each unit of weight. At weight 1, shares of the keys have
    /// a standard deviation of about 8%.
    Ring,
}

enum Order<'a> {
    ByDraw(rendezvous::ByDraw<'a>),
    Rendezvous(rendezvous::Order<'a>),
    Ring(ring::Order<'a>),
}

impl Iterator for Order<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        match self {
            Self::ByDraw(order) => order.next(),
            Self::Rendezvous(order) => order.next(),
            Self::Ring(order) => order.next(),
        }
    }
}

#[cfg(test)]
mod tests;
