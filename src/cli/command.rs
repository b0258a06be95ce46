//! What the commands share: the flag that names the config, a runtime, and how far they got.

use std::path::PathBuf;

use crate::config::Config;

#[derive(clap::Args)]
pub struct ConfigFile {
    /// The config file
    #[arg(short, long, value_name = "FILE", env = "WAYPOST_CONFIG", default_value = "cdn.toml")]
    pub config: PathBuf,
}

impl ConfigFile {
    pub fn load(&self) -> anyhow::Result<Config> {
        Ok(Config::load(&self.config)?)
    }
}

/// How far a command that did not fail got.
#[derive(Clone, Copy, PartialEq)]
pub enum Done {
    Wholly,
    /// A node was out of reach or unwell, or some of the URLs failed.
    Partly,
}

impl Done {
    pub fn wholly_if(all_well: bool) -> Self {
        if all_well { Self::Wholly } else { Self::Partly }
    }
}

pub fn block_on<T>(command: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}
