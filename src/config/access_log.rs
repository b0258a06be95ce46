//! An edge's `access_log`.

use std::path::PathBuf;

use super::{Fault, Table};

#[derive(Debug, Clone, PartialEq)]
pub struct AccessLog {
    pub path: PathBuf,
    pub format: Format,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Combined,
    Json,
}

impl AccessLog {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let formats = [("combined", Format::Combined), ("json", Format::Json)];
        Ok(Self {
            path: table.required("path")?,
            format: table.choice("format", &formats)?.unwrap_or(Format::Combined),
        })
    }
}
