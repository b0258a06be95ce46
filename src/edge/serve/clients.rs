//! The HTTP and HTTPS ports.

use std::sync::Arc;

use http::{Request, Response};

use crate::edge::pipeline::{Metered, Pipeline};
use crate::node::http::{Handler, Interims, Peer, RequestBody};

#[derive(Clone)]
pub struct Clients(pub Arc<Pipeline>);

impl Handler for Clients {
    type Body = Metered;

    fn handle(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<Metered>> + use<> {
        self.0.client(request, peer, interims)
    }
}
