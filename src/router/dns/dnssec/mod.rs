//! DNSSEC, signed as the router answers.

pub mod denial;
mod keys;
mod signer;

pub use keys::{KeyFile, Stage};
pub use signer::{Charge, OverBudget, Signer};
