//! An edge's `cache`.

use super::{ByteSize, Fault, Table};
use crate::caching::eviction::Policy;

const MIB: u64 = 1 << 20;
const TIB: u64 = 1 << 40;
/// Either tier has to hold a few slices to be of use.
const SMALLEST: ByteSize = ByteSize(4 * MIB);

#[derive(Debug, Clone, PartialEq)]
pub struct Cache {
    /// Bytes.
    pub memory: u64,
    /// Bytes. At 0 nothing is kept on disk.
    pub disk: u64,
    pub policy: Policy,
    pub admission: Admission,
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
        let policies = Policy::ALL.map(|policy| (policy.name(), policy));
        let admissions =
            [("always", Admission::Always), ("second-request", Admission::SecondRequest)];
        Ok(Self {
            memory: memory.map_or(default.memory, |size| size.0),
            disk: disk.map_or(default.disk, |size| size.0),
            policy: table.choice("policy", &policies)?.unwrap_or(default.policy),
            admission: table.choice("admission", &admissions)?.unwrap_or(default.admission),
        })
    }
}
