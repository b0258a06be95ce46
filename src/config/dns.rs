//! `[dns]`.

use super::{Fault, Table};

#[derive(Debug, Clone, PartialEq)]
pub struct Dns {}

impl Dns {
    pub(super) fn read(_table: &mut Table) -> Result<Self, Fault> {
        Ok(Self {})
    }
}
