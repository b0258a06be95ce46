//! An edge's `cache`.

use std::path::PathBuf;

use super::{ByteSize, Fault, Table};
use crate::caching::eviction::Policy;

const MIB: u64 = 1 << 20;
const TIB: u64 = 1 << 40;
/// Each has a thread.
const MAX_DISKS: usize = 128;
/// Either tier has to hold a few slices to be of use.
const SMALLEST: ByteSize = ByteSize(4 * MIB);

#[derive(Debug, Clone, PartialEq)]
pub struct Cache {
    /// Bytes.
    pub memory: u64,
    /// Bytes, on all disks together. At 0 nothing is kept on disk.
    pub disk: u64,
    /// Without any, the one disk is in the edge's own folder.
    pub disks: Vec<Volume>,
    pub policy: Policy,
    pub admission: Admission,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Volume {
    pub path: PathBuf,
    pub size: u64,
}

/// When an object is first written to the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Always,
    SecondRequest,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            memory: 256 * MIB,
            disk: 1024 * MIB,
            disks: Vec::new(),
            policy: Policy::default(),
            admission: Admission::Always,
        }
    }
}

impl Cache {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let default = Self::default();
        let memory = table.within("memory", SMALLEST..=ByteSize(64 * TIB))?;
        let disk = table.within("disk", ByteSize(0)..=ByteSize(64 * TIB))?;
        if disk.is_some_and(|disk| disk.0 > 0 && disk < SMALLEST) {
            let fix = format!("give it \"{SMALLEST}\" or more, or \"0\" to keep nothing on disk");
            return Err(table.fault("disk", "`disk` is too small", fix));
        }
        let mut paths = Vec::new();
        let disks = table.tables("disks", |table| {
            let (path, size): (PathBuf, ByteSize) =
                (table.required("path")?, table.required("size")?);
            if !(SMALLEST..=ByteSize(64 * TIB)).contains(&size) {
                return Err(table.fault(
                    "size",
                    "`size` is out of range",
                    format!("choose from \"{SMALLEST}\" to \"64TiB\""),
                ));
            }
            if paths.contains(&path) || paths.len() == MAX_DISKS {
                return Err(table.fault(
                    "path",
                    "this disk is one too many",
                    format!("list each folder once, and at most {MAX_DISKS}"),
                ));
            }
            paths.push(path.clone());
            Ok(Volume { path, size: size.0 })
        })?;
        if disk.is_some() && !disks.is_empty() {
            return Err(table.fault("disk", "`disks` gives each disk its size", "remove `disk`"));
        }
        let disk = disk.or(disks
            .iter()
            .map(|volume| volume.size)
            .reduce(u64::saturating_add)
            .map(ByteSize));
        let policies = Policy::ALL.map(|policy| (policy.name(), policy));
        let admissions =
            [("always", Admission::Always), ("second-request", Admission::SecondRequest)];
        Ok(Self {
            memory: memory.map_or(default.memory, |size| size.0),
            disk: disk.map_or(default.disk, |size| size.0),
            disks,
            policy: table.choice("policy", &policies)?.unwrap_or(default.policy),
            admission: table.choice("admission", &admissions)?.unwrap_or(default.admission),
        })
    }
}
