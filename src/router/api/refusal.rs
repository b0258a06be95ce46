//! How an operation is refused.

use std::fmt::Display;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::{Deserialize, Serialize};

use crate::routing::url::UrlError;

/// The body of every error.
#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal {
    #[serde(skip)]
    status: StatusCode,
    pub error: String,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, error: impl Display) -> Self {
        Self { status, error: format!("{error:#}") }
    }

    pub(super) fn bad(error: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    pub(super) fn unknown(kind: &str, name: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            format!("this router's config has no {kind} named {name:?}"),
        )
    }
}

impl From<UrlError> for Refusal {
    fn from(error: UrlError) -> Self {
        Self::bad(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}
