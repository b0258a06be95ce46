//! DNS over HTTPS (RFC 8484), beside the redirect on the router's HTTPS port.

use std::sync::Arc;

use bytes::Bytes;
use data_encoding::BASE64URL_NOPAD;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use tokio::time::timeout;

use super::State;
use super::shared::Shared;
use crate::config::dns::Encryption;
use crate::node::forwarded;
use crate::node::http::{Handler, Interims, Peer, RequestBody};

const PATH: &str = "/dns-query";
const MESSAGE: &str = "application/dns-message";
const MAX_QUERY_BYTES: usize = 4096;

/// Takes DNS queries, and gives all else to `H`.
pub struct WithDns<H, S>(pub H, pub Arc<Shared<S>>);

impl<H: Clone, S> Clone for WithDns<H, S> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), self.1.clone())
    }
}

impl<H: Handler<Body = Full<Bytes>>, S: State> Handler for WithDns<H, S> {
    type Body = Full<Bytes>;
    const ANSWERS_AT_ONCE: bool = H::ANSWERS_AT_ONCE;

    fn handle(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<Self::Body>> + Unpin + use<H, S> {
        let is_query = request.uri().path() == PATH
            && (parameter(&request).is_some()
                || request.headers().get(CONTENT_TYPE).is_some_and(|it| it == MESSAGE))
            && self.1.state.load().config().dns.encrypted.contains(&Encryption::Https);
        if !is_query {
            return Either::Left(self.0.handle(request, peer, interims));
        }
        let shared = self.1.clone();
        Either::Right(
            async move {
                let (mut response, answer) =
                    (Response::default(), answer(&shared, request, peer).await);
                // The next client of a cache on the way may be in another region.
                response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
                match answer {
                    Ok(reply) => {
                        response
                            .headers_mut()
                            .insert(CONTENT_TYPE, HeaderValue::from_static(MESSAGE));
                        *response.body_mut() = reply.into();
                    }
                    Err(status) => *response.status_mut() = status,
                }
                response
            }
            .boxed(),
        )
    }
}

fn parameter<B>(request: &Request<B>) -> Option<&str> {
    request.uri().query()?.split('&').find_map(|pair| pair.strip_prefix("dns="))
}

async fn answer(
    shared: &Shared<impl State>,
    request: Request<RequestBody>,
    peer: Peer,
) -> Result<Vec<u8>, StatusCode> {
    let state = shared.state.load_full();
    let client =
        Some(forwarded::client(peer, request.headers(), &state.config().routing.trusted_proxies))
            .filter(|it| it.tls)
            .ok_or(StatusCode::FORBIDDEN)?;
    let query = match *request.method() {
        Method::GET => parameter(&request)
            .and_then(|text| BASE64URL_NOPAD.decode(text.as_bytes()).ok())
            .ok_or(StatusCode::BAD_REQUEST)?
            .into(),
        Method::POST => {
            let body = timeout(
                state.config().dns.tcp_idle_timeout,
                Limited::new(request.into_body(), MAX_QUERY_BYTES).collect().boxed(),
            )
            .await;
            body.or(Err(StatusCode::REQUEST_TIMEOUT))?
                .or(Err(StatusCode::PAYLOAD_TOO_LARGE))?
                .to_bytes()
        }
        _ => return Err(StatusCode::METHOD_NOT_ALLOWED),
    };
    Some(shared.answer_one(&query, client.address, &shared.metrics.https_duration))
        .filter(|reply| !reply.is_empty())
        .ok_or(StatusCode::BAD_REQUEST)
}
