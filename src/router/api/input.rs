//! Reads an operation's arguments.

use axum::extract::{FromRequest, Query, Request};
use bytes::Bytes;
use http::Method;
use serde::de::DeserializeOwned;

use super::refusal::Refusal;
use crate::text;

/// A GET's query, or another method's JSON body whatever type it claims: `curl -d` claims a form.
pub struct Input<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Input<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Result<Self, Refusal> {
        if matches!(*request.method(), Method::GET | Method::HEAD) {
            let query = Query::try_from_uri(request.uri());
            return query
                .map(|query| Self(query.0))
                .map_err(|error| Refusal::bad(error.body_text()));
        }
        let body = Bytes::from_request(request, state).await;
        let body = body.map_err(|error| Refusal::new(error.status(), error.body_text()))?;
        let body = text::normalize(body.into()).map_err(Refusal::bad)?;
        serde_json::from_slice(&body)
            .map(Self)
            .map_err(|error| Refusal::bad(format!("the body is not the JSON expected: {error}")))
    }
}
