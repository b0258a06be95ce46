//! All that a client's request reads. It never changes; the next one replaces it.

use std::fmt::Display;
use std::ops::Deref;
use std::sync::Arc;

use smallvec::SmallVec;

use super::decisions::Decisions;
use super::dns::{self, Authority, Family};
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
        text: impl FnOnce() -> T,
    ) -> Decision {
        let decision = self.table.route(Some(service), query, text);
        self.decisions.count(service, query, &decision);
        decision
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
        let channel = if family == Family::V4 { Channel::A } else { Channel::Aaaa };
        let name = || self.services.name_of(service, *key);
        self.decide(service, Query { key: *key, region, channel }, name).edges().into()
    }

    fn is_drained(&self) -> bool {
        self.table.is_empty() && !self.config.edges.is_empty()
    }

    fn router_is_up(&self, router: RouterId) -> bool {
        self.routers_offered[router.index()]
    }

    fn challenges(&self, service: ServiceId) -> &[String] {
        self.challenges.get(service.index()).map_or(&[], Vec::as_slice)
    }
}
