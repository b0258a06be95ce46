//! A map from the keys that are steered.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use crate::placement::load::Steered;

/// With a fixed hash, so that a simulation adds up its numbers in the same order every time.
pub type ByKey<T> = HashMap<Steered, T, FixedState>;
