//! What an edge makes of one config. A reload replaces it whole; requests under way keep theirs.

use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::error_pages::ErrorPages;
use super::metrics::{Metrics, Tallies};
use crate::config::{Config, EdgeId};
use crate::edge::upstream::{self, Backend};
use crate::routing::rules::Countries;
use crate::routing::target::Services;

pub struct Settings {
    pub config: Arc<Config>,
    pub services: Services,
    /// By service.
    pub backends: Vec<Arc<Backend>>,
    /// By service.
    pub tallies: Vec<Arc<Tallies>>,
    /// By service.
    pub(super) error_pages: Vec<ErrorPages>,
    pub(super) countries: Countries,
    pub(super) https_port: u16,
}

impl Settings {
    /// Those of the services, without the forward proxy's.
    pub fn service_backends(&self) -> &[Arc<Backend>] {
        &self.backends[..self.config.services.len()]
    }

    /// Reads the files that services name. Connections to origins carry over from `old` where they can.
    pub(super) async fn load(
        config: Arc<Config>,
        own: EdgeId,
        metrics: &Metrics,
        upstreams: upstream::Metrics,
        old: Vec<Arc<Backend>>,
    ) -> anyhow::Result<Self> {
        let tallies = metrics.of_services(config.cached().map(|it| &it.name));
        let load = move || {
            let services = Services::load(&config)?;
            let backends = Backend::all(&config, own, &upstreams, &old)?;
            let error_pages = config.cached().map(ErrorPages::load).collect::<Result<_, _>>()?;
            let (countries, https_port) = (Countries::load(&config)?, config[own].ports.https);
            Ok(Self { config, services, backends, tallies, error_pages, countries, https_port })
        };
        spawn_blocking(load).await?
    }
}
