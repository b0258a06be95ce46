//! From a client's address to its region, and how widely that answer holds.

mod code;
mod continents;
pub mod coverage;
pub mod database;
mod family;
mod map;
mod ranges;
mod rule;

pub use code::Code;
pub use map::{Conflict, GeoMap, Network};
pub use rule::{Explanation, Place, Scoped, Source};

#[cfg(test)]
mod tests;
