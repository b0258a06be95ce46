//! `[peering]`: the tree and peer transfers.

use super::{Fault, Table};

#[derive(Debug, Clone, PartialEq)]
pub struct Peering {}

impl Peering {
    pub(super) fn read(_table: &mut Table) -> Result<Self, Fault> {
        Ok(Self {})
    }
}
