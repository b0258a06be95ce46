//! Which requests a rule is for, and how many of them a client may make. Nothing here acts on a
//! request, or has a socket or a clock.

mod conditions;
mod path;
mod rate;
mod template;

pub use conditions::{Condition, Conditions, Facts, FieldTest, PairTest};
pub use path::{Readings, may_climb};
pub use rate::Rate;
pub use template::Template;
