//! All that a client's request reads. It never changes; the next one replaces it.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;

use ipnet::IpNet;
use smallvec::SmallVec;

use super::addresses::Addresses;
use super::decisions::Decisions;
use super::dns::{self, Authority, Family};
use crate::config::Overflow;
use crate::config::{Config, EdgeId, RegionId, RouterId, ServiceId};
use crate::placement::KeyId;
use crate::routing::locate::Locator;
use crate::routing::rules::Countries;
use crate::routing::target::Services;
use crate::routing::{Channel, Decision, Query, Table};

/// A config, with the files that it names for a router.
pub struct Loaded {
    pub config: Arc<Config>,
    pub services: Services,
    pub locator: Locator,
    pub authority: Authority,
    pub countries: Countries,
}

impl Loaded {
    /// Logs its warnings. Blocks for as long as the zone and the maps take to read.
    pub fn read(config: Arc<Config>) -> anyhow::Result<Self> {
        let loaded = Self {
            services: Services::load(&config)?,
            locator: Locator::load(&config)?,
            authority: Authority::load(&config)?,
            countries: Countries::load(&config)?,
            config,
        };
        loaded.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(loaded)
    }

    pub fn warnings(&self) -> Vec<String> {
        [self.locator.warnings(), &self.authority.warnings(&self.config)].concat()
    }
}

pub struct Snapshot {
    pub(super) loaded: Arc<Loaded>,
    pub(super) table: Arc<Table>,
    pub(super) decisions: Arc<Decisions>,
    pub(super) addresses: Addresses,
    /// By `RouterId`: whether the `go` names lead to it.
    pub(super) routers_offered: Vec<bool>,
    /// By `ServiceId`; empty while no order is open.
    pub(super) challenges: Vec<Vec<String>>,
}

impl Snapshot {
    /// `text` names the key on the status page, should it become hot.
    pub(super) fn decide<T: Display>(
        &self,
        service: ServiceId,
        query: Query,
        unfit: &[EdgeId],
        text: impl FnOnce() -> T,
    ) -> Decision {
        let decision = self.table.route_around(Some(service), query, unfit, text);
        self.decisions.count(service, query, &decision);
        decision
    }

    /// The other CDN that takes the request in place of the edges. A `client` makes each network a key of its own.
    #[inline]
    pub(super) fn divert(
        &self,
        service: ServiceId,
        query: Query,
        client: Option<IpAddr>,
    ) -> Option<&Overflow> {
        let others = Some(&self.config[service].steering.overflow).filter(|it| !it.is_empty())?;
        let network = client.map(|client| {
            IpNet::new_assert(client, if client.is_ipv4() { 24 } else { 48 }).trunc().to_string()
        });
        let hash = KeyId::from_parts([
            &b"overflow/"[..],
            query.key.as_bytes(),
            network.unwrap_or_default().as_bytes(),
        ])
        .words()[0];
        let other =
            &others[self.table.overflow(service, query, (hash >> 11) as f64 / 2f64.powi(53))?];
        self.decisions.count_overflow(service, query, other);
        Some(other)
    }
}

impl Deref for Snapshot {
    type Target = Loaded;

    fn deref(&self) -> &Loaded {
        &self.loaded
    }
}

impl dns::State for Snapshot {
    fn config(&self) -> &Config {
        &self.config
    }

    fn authority(&self) -> &Authority {
        &self.authority
    }

    fn locator(&self) -> &Locator {
        &self.locator
    }

    fn edges(
        &self,
        service: ServiceId,
        key: &KeyId,
        region: RegionId,
        family: Family,
    ) -> SmallVec<[EdgeId; 8]> {
        let name = || self.services.name_of(service, *key);
        self.decide(service, query(key, region, family), self.addresses.lost(family), name)
            .edges()
            .into()
    }

    fn overflow(
        &self,
        service: ServiceId,
        key: &KeyId,
        region: RegionId,
        family: Family,
        client: Option<IpAddr>,
    ) -> Option<&Overflow> {
        self.divert(service, query(key, region, family), client)
    }

    #[inline]
    fn is_dead(&self, edge: EdgeId, address: IpAddr) -> bool {
        self.addresses.is_dead(edge, address)
    }

    fn is_drained(&self, service: ServiceId) -> bool {
        self.config.edge_ids().all(|edge| {
            self.table.is_drained(edge)
                || !self.config[service].steering.allows(self.config[edge].region)
        })
    }

    fn router_is_up(&self, router: RouterId) -> bool {
        self.routers_offered[router.index()]
    }

    fn challenges(&self, service: ServiceId) -> &[String] {
        self.challenges.get(service.index()).map_or(&[], Vec::as_slice)
    }
}

fn query(key: &KeyId, region: RegionId, family: Family) -> Query {
    Query {
        key: *key,
        region,
        channel: if family == Family::V4 { Channel::A } else { Channel::Aaaa },
    }
}
