//! One edge in front of an origin that misbehaves.

mod fills;
mod freshness;
mod lifecycle;
mod players;
mod proxying;
mod ranges;
pub mod rig;
