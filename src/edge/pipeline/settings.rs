//! What an edge makes of one config. A reload replaces it whole; requests under way keep theirs.

use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::metrics::{Metrics, Tallies};
use crate::config::{Config, EdgeId};
use crate::edge::upstream::{self, Backend};
use crate::routing::target::Services;

pub struct Settings {
    pub config: Arc<Config>,
    pub services: Services,
    /// By service.
    pub backends: Vec<Arc<Backend>>,
    /// By service.
    pub(super) tallies: Vec<Arc<Tallies>>,
}

impl Settings {
    /// Reads keys and CA files. Connections to origins carry over from `old` where they can.
    pub(super) async fn load(
        config: Arc<Config>,
        own: EdgeId,
        metrics: &Metrics,
        upstreams: upstream::Metrics,
        old: Vec<Arc<Backend>>,
    ) -> anyhow::Result<Self> {
        let tallies = config.services.iter().map(|it| metrics.of_service(&it.name)).collect();
        let load = move || {
            let services = Services::load(&config)?;
            let backends = Backend::all(&config, own, &upstreams, &old)?;
            Ok(Self { config, services, backends, tallies })
        };
        spawn_blocking(load).await?
    }
}
