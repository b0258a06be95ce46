//! 1xx responses, on their way to the request that caused a fetch. They are never stored.

use std::sync::Arc;

use http::header::CONTENT_LENGTH;
use http::{Request, Response, StatusCode};

use super::wire;
use crate::caching::headers::{remove_hop_by_hop, remove_where};

#[derive(Clone)]
pub struct InterimSink(Arc<dyn Fn(Response<()>) + Send + Sync>);

impl InterimSink {
    pub fn new(take: impl Fn(Response<()>) + Send + Sync + 'static) -> Self {
        Self(Arc::new(take))
    }

    pub(super) fn listen_to<B>(&self, request: &mut Request<B>) {
        let take = self.0.clone();
        hyper::ext::on_informational(request, move |received| {
            // These two are about one connection.
            if matches!(received.status(), StatusCode::CONTINUE | StatusCode::SWITCHING_PROTOCOLS) {
                return;
            }
            let mut interim = Response::new(());
            *interim.status_mut() = received.status();
            let headers = interim.headers_mut();
            headers.clone_from(received.headers());
            remove_hop_by_hop(headers);
            remove_where(headers, |name| name == CONTENT_LENGTH || wire::is_internal(name));
            take(interim);
        });
    }
}
