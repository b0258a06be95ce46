//! The time that the caching rules are given.

use std::time::SystemTime;

use crate::caching::time::Time;

pub fn now() -> Time {
    SystemTime::now().into()
}
