//! What Chord's nodes say to each other.

use serde::{Deserialize, Serialize};

use super::id::Id;
use crate::edge::directory::records::Place;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    /// Who is next on the way to `key`, other than the `dead`?
    Step {
        key: Id,
        dead: Vec<Id>,
    },
    /// `from` takes this node for its successor. With `is_new` it has no records yet.
    Stabilise {
        from: Id,
        is_new: bool,
    },
    /// Who holds this object?
    Holders(u128),
    Store(Stage, Vec<Record>),
    Ping,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Response {
    /// The key's successor.
    Owner(Id),
    /// A node that is closer.
    Closer(Id),
    Neighbours {
        predecessor: Option<Id>,
        successors: Vec<Id>,
    },
    Holders(Vec<Place>),
    Done,
}

/// An object's digest key, and an edge that holds it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Record(pub u128, pub Place);

/// What the receiver of records is to do with them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// Send each towards its owner. They have made this many hops.
    Route(u8),
    /// Keep them, and give copies to the next nodes.
    Own,
    Copy,
}

impl Record {
    pub fn id(self) -> Id {
        Id::of(self.0.to_be_bytes())
    }
}
