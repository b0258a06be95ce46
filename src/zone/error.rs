//! What can be wrong with a zone, and where.

use std::fmt;
use std::path::PathBuf;

/// What is wrong with a zone, and where.
#[derive(Debug, thiserror::Error)]
pub struct Error {
    pub(super) file: PathBuf,
    /// Zero when the file as a whole is at fault.
    pub(super) line: u32,
    pub(super) cause: String,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => write!(f, "{}: {}", self.file.display(), self.cause),
            line => write!(f, "{}:{line}: {}", self.file.display(), self.cause),
        }
    }
}

/// What is wrong with a piece of a zone, before its place is known.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(pub(super) String);

macro_rules! fault {
    ($($message:tt)*) => { $crate::zone::Fault(format!($($message)*)) };
}
pub(super) use fault;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub(super) file: u32,
    pub(super) line: u32,
}

impl Position {
    pub(super) fn error(self, files: &[PathBuf], Fault(cause): Fault) -> Error {
        Error { file: files[self.file as usize].clone(), line: self.line, cause }
    }
}
