//! The forward proxy's port.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::Either;
use http::header::{EXPIRES, LAST_MODIFIED};
use http::{Method, Request, Response, StatusCode};

use crate::caching::time::{Time, millis};
use crate::edge::clock::now;
use crate::edge::directory::Publisher;
use crate::edge::pipeline::{Answer, Entrance, Metered, Observer, Pipeline};
use crate::mesh::digest::SQUID_PATH;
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
            Answer::made("application/cache-digest", edition.digest.bytes().clone())
                .with(LAST_MODIFIED, now().to_field())
                .with(EXPIRES, expires.to_field())
        });
        Either::Right(answer.map(|answer| observation.finish(answer)).boxed())
    }
}
