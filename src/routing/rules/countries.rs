//! Clients' countries, as far as any rule asks.

use std::net::IpAddr;

use crate::config::Config;
use crate::geo::database::Claims;
use crate::geo::{GeoMap, Territory};
use crate::routing::locate::{read_database, territories_in_rules};

/// Empty unless a rule has `countries`.
#[derive(Default)]
pub struct Countries(Option<GeoMap<Option<Territory>>>);

impl Countries {
    /// A large database takes seconds.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let countries = territories_in_rules(config).map(|it| (it, Some(it))).collect();
        let claims = Claims { countries, continents: Default::default(), locations: Vec::new() };
        let Some(path) = config.routing.geoip.as_ref().filter(|_| !claims.countries.is_empty())
        else {
            return Ok(Self::default());
        };
        Ok(Self(GeoMap::new(None, Vec::new(), read_database(path, &claims)?).ok()))
    }

    /// The narrowest that a rule names.
    pub fn of(&self, client: IpAddr) -> Option<Territory> {
        self.0.as_ref()?.region(client)
    }
}
