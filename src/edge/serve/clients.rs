//! The HTTP and HTTPS ports.

use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};

use super::latency::RoundTrips;
use crate::edge::pipeline::{Entrance, Metered, Pipeline};
use crate::node::http::{Handler, Interims, Peer, RequestBody};

#[derive(Clone)]
pub struct Clients {
    pub pipeline: Arc<Pipeline>,
    pub round_trips: RoundTrips,
}

impl Handler for Clients {
    type Body = Metered;
    const ANSWERS_AT_ONCE: bool = true;

    fn connected(&self, peer: Peer, round_trip: impl FnOnce() -> Option<Duration>) {
        let routing = &self.pipeline.settings().config.routing;
        // A proxy's round trip says nothing of its clients.
        if routing.latency
            && !routing.trusted_proxies.iter().any(|network| network.contains(&peer.address))
            && let Some(round_trip) = round_trip()
        {
            self.round_trips.record(peer.address, round_trip);
        }
    }

    fn handle(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<Metered>> + Unpin + use<> {
        self.pipeline.client(Entrance::Services, request, peer, interims)
    }
}
