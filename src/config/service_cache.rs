//! A service's keys for caching and for its origin.

use super::{Fault, Table};

#[derive(Debug, Clone, PartialEq)]
pub struct ServiceCache {}

impl ServiceCache {
    pub(super) fn read(_table: &mut Table) -> Result<Self, Fault> {
        Ok(Self {})
    }
}
