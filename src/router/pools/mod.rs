//! Finds out which edges the pools have. Other nodes learn that from the routers.

#[cfg(feature = "kubernetes")]
mod kubernetes;

use std::sync::Arc;

use super::shared::Router;
use crate::config::Config;

pub fn refuse_if_unbuilt(config: &Config) -> anyhow::Result<()> {
    anyhow::ensure!(
        cfg!(feature = "kubernetes") || config.pools.is_empty(),
        "this build cannot follow a [[pool]]; give routers the image, or build with `--features kubernetes`"
    );
    Ok(())
}

pub async fn follow(_router: Arc<Router>) {
    #[cfg(feature = "kubernetes")]
    kubernetes::follow(_router).await;
}
