//! What an edge makes of one config. A reload replaces it whole; requests under way keep theirs.

use std::sync::Arc;

use anyhow::Context;
use http::HeaderValue;
use tokio::task::spawn_blocking;

use super::metrics::{Metrics, Tallies};
use super::origin::Origins;
use super::peers::Tree;
use crate::config::{self, Config, EdgeId};
use crate::routing::target::Services;

pub struct Settings {
    pub config: Arc<Config>,
    pub services: Services,
    pub origins: Origins,
    pub tree: Tree,
    /// By service.
    pub tallies: Vec<Arc<Tallies>>,
    pub via: HeaderValue,
    /// This CDN's name in `CDN-Loop`.
    pub cdn_id: HeaderValue,
    id: EdgeId,
}

impl Settings {
    /// Reads keys and CA files. Connections to origins carry over from `old` where they can.
    pub async fn load(
        config: Arc<Config>,
        name: &str,
        metrics: &Metrics,
        old: Option<&Arc<Self>>,
    ) -> anyhow::Result<Self> {
        let id = config.edge_named(name).with_context(|| format!("`{name}` is not an edge"))?;
        let tallies = config.services.iter().map(|it| metrics.of_service(&it.name)).collect();
        let old = old.cloned();
        let load = move || {
            let zone = if config.zone.is_empty() { "waypost" } else { config.zone.as_str() };
            Ok(Self {
                services: Services::load(&config)?,
                origins: Origins::new(&config, old.as_ref().map(|old| &old.origins))?,
                tree: Tree::new(&config, id)?,
                via: format!("1.1 {zone}").try_into()?,
                cdn_id: zone.parse()?,
                tallies,
                config,
                id,
            })
        };
        spawn_blocking(load).await?
    }

    /// This edge's entry.
    pub fn own(&self) -> &config::Edge {
        &self.config[self.id]
    }
}
