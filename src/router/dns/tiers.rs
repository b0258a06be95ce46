//! Two tiers: each service is a child zone, whose name servers are the routers of the resolver's region.

use std::net::IpAddr;

use super::State;
use super::authority::{name_of, standby_of};
use super::query::Question;
use super::served::Served;
use crate::config::{RegionId, RouterId};
use crate::zone::{Name, Type};

/// Of a referral, and of its glue.
pub const TTL: u32 = 3600;
const MAX_SERVERS: usize = 8;

/// A service's zone, as one resolver sees it.
pub struct Child {
    pub origin: Name,
    /// Those of the region that are up.
    pub routers: Vec<Name>,
    /// It has no glue and a short TTL, so a resolver whose routers have all died asks the top for it, and
    /// is given others.
    pub standby: Option<Name>,
    /// This router is not one of them, and there are some.
    pub refers: bool,
}

impl Child {
    /// `None` under one tier, and for a name that is the parent's.
    pub fn of(
        state: &impl State,
        served: &Served,
        question: &Question,
        resolver: IpAddr,
        own: &str,
    ) -> Option<Self> {
        let config = Some(state.config()).filter(|config| config.routing.has_two_tiers)?;
        let (parent, name) = (served.zone.origin(), question.name.to_lowercase());
        let origin = Name::from_wire(
            name.suffixes().take_while(|it| it.len() > parent.wire().len()).last()?,
        )?;
        let service = served
            .names
            .find(&origin, parent)
            .filter(|_| name != origin || question.kind != Type::DS)?
            .service;
        let routers: Vec<_> =
            up_in(state, state.locator().explain(resolver).region).map(|id| &config[id]).collect();
        let is_own_region = config
            .router_named(own)
            .is_some_and(|id| routers.first().is_some_and(|it| it.region == config[id].region));
        Some(Self {
            origin,
            refers: !routers.is_empty() && !is_own_region,
            routers: routers
                .iter()
                .take(MAX_SERVERS)
                .filter_map(|router| name_of(&config.zone.child(&router.name)).ok())
                .collect(),
            standby: standby_of(config, service),
        })
    }

    pub fn servers(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.routers.iter().chain(&self.standby).map(Name::wire)
    }
}

pub fn up_in(state: &impl State, region: RegionId) -> impl Iterator<Item = RouterId> {
    state
        .config()
        .router_ids()
        .filter(move |&id| state.config()[id].region == Some(region) && state.router_is_up(id))
}
