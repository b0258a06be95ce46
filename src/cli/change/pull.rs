//! `waypost pull`.

use super::base;
use super::session::{Common, Session};
use crate::cli::output::print;
use crate::fleet::bundle::{Digest, OUTSIDE};
use crate::node::files;

/// Replace your config and its files with what the fleet runs, and keep the old ones as .old
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waypost pull")]
pub struct Args {
    #[command(flatten)]
    common: Common,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let own = args.common.file.load()?;
    let session = Session::open(&own).await?;
    let mut changed = Vec::new();
    changed.extend(
        (*own.text != session.running.config)
            .then(|| (own.path.clone(), session.running.config.clone().into())),
    );
    for (name, file) in &session.running.files {
        let path = own.folder().join(name);
        if name.starts_with(OUTSIDE) {
            eprintln!(
                "note: {} lies outside the config's folder, and is left as it is",
                name.replace(OUTSIDE, "..")
            );
        } else if std::fs::read(&path).map_or(true, |bytes| Digest::of(&bytes) != file.digest) {
            changed.push((path, session.source().file(&file.digest).await?));
        }
    }
    if !changed.is_empty() {
        args.common.confirm(&format!(
            "Replace {}?",
            changed.iter().map(|(path, _)| path.to_string_lossy()).collect::<Vec<_>>().join(", ")
        ))?;
    }
    for (path, bytes) in &changed {
        files::create_folder_of(path)?;
        if path.exists() {
            std::fs::copy(path, path.with_added_extension("old"))?;
        }
        files::write(path, bytes)?;
    }
    session.head.iter().for_each(|head| base::save(&own.path, head));
    Ok(print("Your files are now the fleet's.")?)
}
