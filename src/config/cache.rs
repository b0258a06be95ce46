//! An edge's `cache`.

use super::{Fault, Table};

#[derive(Debug, Clone, PartialEq)]
pub struct Cache {}

impl Cache {
    pub(super) fn read(_table: &mut Table) -> Result<Self, Fault> {
        Ok(Self {})
    }
}
