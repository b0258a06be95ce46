//! What a service's rules make of a request. Edges and `explain` both ask here.

mod countries;
mod ruling;
#[cfg(test)]
mod tests;
mod warnings;

pub use countries::Countries;
pub use ruling::{Reach, Ruling, facts};
pub use warnings::warnings;
