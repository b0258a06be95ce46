//! `[peering]`: Kademlia and cache digests.

use super::{Fault, Table};

#[derive(Debug, Clone, PartialEq)]
pub struct Directory {}

impl Directory {
    pub(super) fn read(_table: &mut Table) -> Result<Self, Fault> {
        Ok(Self {})
    }
}
