//! From a client's address to its region, and how widely that answer holds.

mod code;
mod continents;
mod coordinates;
pub mod coverage;
pub mod database;
mod family;
mod map;
mod ranges;
mod rule;

pub use code::{Code, Territory};
pub use coordinates::Coordinates;
pub use map::{Conflict, GeoMap, Network};
pub use rule::{Explanation, Place, Rule, Scoped, Source};

#[cfg(test)]
pub mod tests;
