//! The decision behind an interface that needs none of the crate's own types.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use super::locate::Locator;
use super::{Channel, Controller, Query, State, Table};
use crate::config::{Config, ServiceId};
use crate::placement::KeyId;

/// A router's locator, controller and table, on a made-up clock.
pub struct Decider {
    locator: Locator,
    controller: Controller,
    table: Arc<Table>,
    now: Instant,
}

impl Decider {
    /// From the text of a config file.
    pub fn new(config: &str) -> anyhow::Result<Self> {
        let (config, now) = (Config::parse(config, "cdn.toml".as_ref())?, Instant::now());
        let mut controller = Controller::new(&config, now)?;
        let table = controller.tick(now, |_| State::Up);
        Ok(Self { locator: Locator::load(&config)?, controller, table, now })
    }

    /// Locates, hashes, ranks, filters and counts. Gives the first edge.
    pub fn decide(&self, client: IpAddr, key: &str, by_dns: bool) -> Option<usize> {
        let channel = if by_dns { Channel::A } else { Channel::Redirect };
        let query = Query { key: KeyId::new(key), region: self.locator.region(client), channel };
        self.table.route(Some(ServiceId(0)), query, || key).edges().first().map(|edge| edge.index())
    }

    /// Lets a tenth of a second pass, and plans for the decisions made in it.
    pub fn tick(&mut self) {
        self.now += Controller::TICK;
        self.table = self.controller.tick(self.now, |_| State::Up);
    }
}
