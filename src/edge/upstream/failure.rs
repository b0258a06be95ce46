//! Why bytes could not be fetched.

use std::error::Error;
use std::sync::Arc;

use http::StatusCode;

use crate::caching::freshness::Trouble;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("the connection failed: {0}")]
    Connection(Arc<str>),
    #[error("no answer came in time")]
    TimedOut,
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error("the object changed at the origin")]
    Changed,
    #[error(
        "part of the object is gone, and without a strong validator it cannot be fetched again"
    )]
    Gap,
}

impl Failure {
    /// Keeps the root cause: the layers around it say only that a request failed.
    pub fn connection(error: &(dyn Error + 'static)) -> Self {
        let causes = std::iter::successors(Some(error), |&error| error.source());
        Self::Connection(causes.last().unwrap_or(error).to_string().into())
    }

    pub fn trouble(&self) -> Trouble {
        match self {
            Self::Connection(_) | Self::TimedOut => Trouble::Unreachable,
            _ => Trouble::ServerError,
        }
    }

    /// What a client is told. The cause may name hosts behind the edge, so only the log has it.
    pub fn public(&self) -> (StatusCode, &'static str) {
        match self {
            Self::TimedOut => (StatusCode::GATEWAY_TIMEOUT, "the origin did not answer in time"),
            Self::Connection(_) => (StatusCode::BAD_GATEWAY, "the origin cannot be reached"),
            _ => (StatusCode::BAD_GATEWAY, "the origin gave no usable answer"),
        }
    }
}
