//! The files in `deploy/`, and the guides that use them.

mod monitoring;
mod packages;
mod samples;
mod units;

use std::path::{Path, PathBuf};

fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn read(path: &str) -> String {
    std::fs::read_to_string(project(path)).unwrap()
}
