//! What can be wrong with a set of edges.

use super::member::MAX_WEIGHT;

/// Why a set of edges cannot be placed on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Two edges have one name.
    #[error("two edges are named {name:?}; give each its own name")]
    Duplicate {
        /// The name, in lower case.
        name: String,
    },
    /// A weight is zero or above [`MAX_WEIGHT`].
    #[error("edge {name:?} has weight {weight}; use 1 to {MAX_WEIGHT}")]
    Weight {
        /// The edge's name, in lower case.
        name: String,
        /// Its weight.
        weight: u32,
    },
    /// The weights call for more virtual nodes than a ring holds.
    #[error(
        "the weights add up to {total}, and a ring holds {limit}; \
         scale them down, or use the rendezvous algorithm"
    )]
    RingTooLarge {
        /// The sum of the weights.
        total: u64,
        /// The greatest sum that a ring takes.
        limit: u64,
    },
}
