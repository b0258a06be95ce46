//! Edge Side Includes (W3C Note, 2001): the grammar, and what a template comes to for one request.

mod expression;
mod parser;
mod template;
#[cfg(test)]
mod tests;
mod variable;

pub use parser::parse;
pub use template::{Expansion, Include, Piece, Template};
pub use variable::Request;
