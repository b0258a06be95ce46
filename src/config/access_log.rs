//! An edge's `access_log`.

use super::{Fault, Table};

#[derive(Debug, Clone, PartialEq)]
pub struct AccessLog {}

impl AccessLog {
    pub(super) fn read(_table: &mut Table) -> Result<Self, Fault> {
        Ok(Self {})
    }
}
