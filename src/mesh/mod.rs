//! What caches of any make say to each other, as bytes. No sockets, and no other part of the crate:
//! the fuzz target builds these files alone.

pub mod digest;
pub mod htcp;
pub mod icp;
#[cfg(any(test, fuzzing))]
pub mod properties;
