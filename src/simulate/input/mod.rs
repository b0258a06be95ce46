//! Where requests come from.

mod replay;
mod request;
mod workload;

pub use replay::Unreadable;
pub use request::Request;
#[cfg(test)]
pub use workload::crowd_key;

use super::{Input, Scenario};
use replay::Replay;
use workload::Workload;

pub enum Source {
    Replay(Box<Replay>),
    Workload(Workload),
}

impl Source {
    pub fn open(scenario: &Scenario, rate: f64) -> anyhow::Result<Self> {
        Ok(match &scenario.input {
            Input::Trace(trace) => Self::Replay(Box::new(Replay::new(trace, scenario, rate)?)),
            Input::Zipf | Input::Flash => Self::Workload(Workload::new(scenario, rate)),
        })
    }

    #[inline]
    pub fn next(&mut self) -> anyhow::Result<Option<Request>> {
        match self {
            Self::Replay(replay) => replay.next(),
            Self::Workload(workload) => Ok(Some(workload.next())),
        }
    }

    /// Whether the times are the input's own.
    pub fn is_timed(&self) -> bool {
        matches!(self, Self::Replay(replay) if replay.is_timed())
    }

    /// The share of a file that has been read.
    pub fn done(&self) -> f64 {
        match self {
            Self::Replay(replay) => replay.done(),
            Self::Workload(_) => 0.0,
        }
    }

    pub fn unreadable(self) -> Option<Unreadable> {
        match self {
            Self::Replay(replay) => replay.unreadable,
            Self::Workload(_) => None,
        }
    }
}
