//! The router's decision.

#[cfg(feature = "bench")]
pub mod bench;
mod control;
mod counters;
mod decision;
mod detours;
mod explain;
pub mod https;
pub mod latency;
pub mod locate;
pub mod location;
pub mod rules;
pub mod signing;
mod spread;
mod table;
pub mod target;
pub mod url;
mod views;
pub mod web;

pub use control::{Controller, HotKey, Totals};
pub use decision::{Channel, Decision, Query};
pub use detours::LostOrigins;
pub use explain::{Explanation, Ranked, Verdict};
pub use table::{State, Table};

#[cfg(test)]
mod tests;
