//! Which of the fleet's configs the operator's files were made from. It is kept beside them.

use std::path::{Path, PathBuf};

use crate::fleet::bundle::Head;
use crate::node::files;

fn file(config: &Path) -> PathBuf {
    config.with_added_extension("base")
}

pub fn load(config: &Path) -> anyhow::Result<Option<Head>> {
    files::load(&file(config))
}

pub fn save(config: &Path, head: &Head) {
    if let Err(error) = files::save(&file(config), head) {
        eprintln!(
            "warning: the next apply from here will need `--base {}`: {error:#}",
            head.number
        );
    }
}
