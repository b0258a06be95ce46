//! The commands that change a running fleet.

pub mod apply;
mod base;
pub mod invite;
pub mod join;
mod plan;
pub mod pull;
pub mod remove;
pub mod rollback;
mod rollout;
pub mod rotate;
mod session;
