//! Places client networks by the round trips that edges measure. No I/O and no clock.

mod evidence;
mod learner;
mod placed;

pub use learner::Learner;
pub use placed::{Placed, Placements};
