//! `waypost rollover`.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, ensure};
use indicatif::HumanDuration;

use super::command::ConfigFile;
use super::output::print;
use crate::node::files;
use crate::router::dns::Authority;
use crate::router::dns::dnssec::{KeyFile, Stage};

/// Twice the TTL of the DNSKEY set.
const AFTER_PUBLISHING: Duration = Duration::from_hours(2);
/// No signature by the old key is valid after this.
const AFTER_SWITCHING: Duration = Duration::from_hours(9 * 24);

/// Take the next of the three steps that replace the DNSSEC key
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waypost rollover && waypost apply")]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
    /// Take it before the usual wait is over, because all TTLs are shorter than that allows for
    #[arg(long)]
    now: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = args.file.load()?;
    let path = &config
        .dns
        .dnssec
        .as_ref()
        .context("the zone is not signed; set `dnssec = true` in [dns]")?
        .keys;
    let (mut keys, now) = (KeyFile::load(path)?, UNIX_EPOCH.elapsed()?.as_secs());
    let wait = [Duration::ZERO, AFTER_PUBLISHING, AFTER_SWITCHING][keys.stage() as usize];
    let left = wait.saturating_sub(Duration::from_secs(now.saturating_sub(keys.changed)));
    ensure!(
        args.now || left.is_zero(),
        "resolvers may still rely on what came before the last step; wait {} more",
        HumanDuration(left)
    );
    keys.advance(now)?;
    files::save(path, &keys)?;
    let next = match keys.stage() {
        Stage::Published => "Step 1 of 3: a new key is published beside the old one.\nTwo hours after all routers have it, run this again.".into(),
        Stage::Switched => {
            let records = Authority::load(&config)?.delegation().into_iter().filter(|line| line.contains(" IN DS ")).collect::<Vec<_>>().join("\n");
            format!("Step 2 of 3: the new key signs.\nReplace the DS records in the parent zone with:\n{records}\nOnce the old ones' TTL has passed, and nine days from now, run this again.")
        }
        Stage::Steady => "Step 3 of 3: the old key is gone.".into(),
    };
    Ok(print(format!("{next}\nGive {} to every router now, and reload them.", path.display()))?)
}
