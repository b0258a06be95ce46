//! Why bytes could not be fetched.

use std::error::Error;
use std::sync::Arc;

use http::StatusCode;

use crate::caching::freshness::Trouble;

/// Of an origin's response.
pub const MAX_FIELDS: usize = 1000;
pub const MAX_HEAD_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("cannot connect: {0}")]
    Connect(Arc<str>),
    #[error("this proxy does not connect to private addresses")]
    Private,
    #[error("the connection failed: {0}")]
    Connection(Arc<str>),
    #[error("no answer came in time")]
    TimedOut,
    #[error("the response's head is over {MAX_FIELDS} fields or {} KiB", MAX_HEAD_BYTES >> 10)]
    LargeHead,
    #[error("the response's head is not HTTP: {0}")]
    BadHead(Arc<str>),
    #[error("too many requests are waiting for it")]
    Crowded,
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error("this page cannot be assembled: {0}")]
    Assembly(Arc<str>),
    #[error("the object changed at the origin")]
    Changed,
    #[error(
        "part of the object is gone, and without a strong validator it cannot be fetched again"
    )]
    Gap,
}

impl Failure {
    pub fn connection(error: &(dyn Error + 'static)) -> Self {
        Self::Connection(root_cause(error))
    }

    pub(super) fn unconnected(error: &(dyn Error + 'static)) -> Self {
        let mut causes = std::iter::successors(Some(error), |&error| error.source());
        causes
            .find_map(|cause| cause.downcast_ref().cloned())
            .unwrap_or_else(|| Self::Connect(root_cause(error)))
    }

    /// Of a request that got no response.
    pub(super) fn unanswered(error: &hyper::Error) -> Self {
        match error {
            _ if error.is_parse_too_large() => Self::LargeHead,
            _ if error.is_parse() => Self::BadHead(root_cause(error)),
            _ => Self::connection(error),
        }
    }

    pub fn trouble(&self) -> Trouble {
        match self {
            Self::Connect(_) | Self::Connection(_) | Self::TimedOut | Self::Crowded => {
                Trouble::Unreachable
            }
            Self::Status(status) => Trouble::of(*status).unwrap_or(Trouble::ServerError),
            _ => Trouble::ServerError,
        }
    }

    /// What a client is told. A cause may name hosts behind the edge, so only the log has it.
    pub fn public(&self) -> (StatusCode, String) {
        let (status, reason) = match self {
            Self::TimedOut => (StatusCode::GATEWAY_TIMEOUT, "the origin did not answer in time"),
            Self::Connect(_) => (StatusCode::BAD_GATEWAY, "the origin cannot be reached"),
            Self::Connection(_) => (StatusCode::BAD_GATEWAY, "the origin closed the connection"),
            Self::Private => return (StatusCode::FORBIDDEN, self.to_string()),
            Self::Assembly(_) => return (StatusCode::BAD_GATEWAY, self.to_string()),
            Self::LargeHead => {
                return (StatusCode::BAD_GATEWAY, format!("from the origin, {self}"));
            }
            Self::BadHead(_) => (StatusCode::BAD_GATEWAY, "the origin's answer is not valid HTTP"),
            Self::Crowded => {
                (StatusCode::SERVICE_UNAVAILABLE, "too many requests are waiting for the origin")
            }
            _ => (StatusCode::BAD_GATEWAY, "the origin gave no usable answer"),
        };
        (status, reason.into())
    }
}

/// The layers around it say only that a request failed.
fn root_cause(error: &(dyn Error + 'static)) -> Arc<str> {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.last().unwrap_or(error).to_string().into()
}
