//! The forward proxy's port.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::Either;
use futures_util::stream::once;
use futures_util::{FutureExt, StreamExt};
use http::header::{CONTENT_LENGTH, EXPIRES, LAST_MODIFIED};
use http::{Method, Request, Response, StatusCode};
use tokio::time::sleep;

use crate::caching::time::{Time, millis};
use crate::edge::clock::now;
use crate::edge::directory::Publisher;
use crate::edge::pipeline::{Answer, Content, Entrance, Metered, Observer, Pipeline, Stream};
use crate::mesh::digest::{HEADER_BYTES, SQUID_PATH};
use crate::node::http::{Handler, Interims, Peer, RequestBody};

#[derive(Clone)]
pub struct Proxy {
    pub pipeline: Arc<Pipeline>,
    pub observer: Arc<Observer>,
    pub publisher: Arc<Publisher>,
}

impl Handler for Proxy {
    type Body = Metered;
    const ANSWERS_AT_ONCE: bool = true;

    fn handle(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<Metered>> + Unpin + use<> {
        // Whatever the host: Squid uses the name under which its config has this edge.
        let config = (request.uri().path() == SQUID_PATH && request.method() == Method::GET)
            .then(|| self.pipeline.settings().config.clone());
        let Some(config) = config.filter(|config| {
            config
                .forward_proxy
                .as_ref()
                .is_some_and(|proxy| proxy.serves(peer.address) || config.is_sibling(peer.address))
        }) else {
            return Either::Left(self.pipeline.client(
                Entrance::ForwardProxy,
                request,
                peer,
                interims,
            ));
        };
        let observation = self.observer.begin(&request, peer.address);
        let answer = self.publisher.clone().latest().map(move |edition| {
            let Some(edition) = edition else {
                return Answer::error(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "the digest cannot be built",
                );
            };
            let expires = Time(now().0 + millis(config.directory.digest_interval) + 1000);
            let digest = edition.digest.bytes();
            let mut answer = Answer::made("application/cache-digest", Bytes::new());
            *answer.response.body_mut() = with_a_pause(digest.clone());
            answer
                .with(CONTENT_LENGTH, digest.len().into())
                .with(LAST_MODIFIED, now().to_field())
                .with(EXPIRES, expires.to_field())
        });
        Either::Right(answer.map(|answer| observation.finish(answer)).boxed())
    }
}

/// Squid garbles the part of a mask that it reads together with the header (its bug 5510), and then
/// misses most of what the digest lists.
fn with_a_pause(mut digest: Bytes) -> Content {
    let header = once(ready(digest.split_to(HEADER_BYTES)));
    let mask = once(sleep(Duration::from_millis(250)).map(|()| digest));
    Stream::Made(header.chain(mask).map(Ok).boxed()).into()
}
