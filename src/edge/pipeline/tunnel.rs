//! Pass: WebSockets and CONNECT. The edge passes the handshake on, and then carries bytes.

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, Request, Response, Version};
use hyper_util::rt::TokioIo;

use super::answer::Answer;
use super::content::Content;
use super::outcome::{Forward, Outcome, Source};
use crate::caching::headers::members;
use crate::edge::upstream::{Backend, Failure};

/// No other protocol is passed on: through `h2c`, a client could send requests that no rule sees.
pub fn asks_for_websocket<B>(request: &Request<B>) -> bool {
    let has = |name, word: &[u8]| {
        members(request.headers(), &name).any(|it| it.eq_ignore_ascii_case(word))
    };
    has(UPGRADE, b"websocket")
        && has(CONNECTION, b"upgrade")
        && request.method() == Method::GET
        && request.version() == Version::HTTP_11
}

/// Puts back the fields that concern one connection, since both are to be upgraded.
pub fn add_upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

pub async fn connect(backend: &Backend) -> Answer {
    match backend.origin.connect().await {
        Ok(stream) => Answer {
            response: Response::new(Content::Tunnel(Box::new(stream))),
            outcome: Outcome::forwarded(Source::Pass, Forward::Method),
            object: None,
        },
        Err(failure) => Answer::failed(&failure, Forward::Method),
    }
}

/// Takes the origin's connection out of its 101.
pub async fn open<B>(mut switching: Response<B>) -> Result<Response<Content>, Failure> {
    let upgraded =
        hyper::upgrade::on(&mut switching).await.map_err(|error| Failure::connection(&error))?;
    add_upgrade(switching.headers_mut());
    Ok(switching.map(|_| Content::Tunnel(Box::new(TokioIo::new(upgraded)))))
}
