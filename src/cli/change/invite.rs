//! `waypost invite`.

use anyhow::Context;

use crate::cli::output::print;
use crate::cli::routers::{CALL_TIMEOUT, Fleet};
use crate::config::Config;
use crate::fleet::invitation::{INVITE_PATH, Terms};

/// Print a line that makes a new server an edge, once and within an hour
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waypost invite --region eu --set 'capacity = 20000'")]
pub struct Args {
    #[command(flatten)]
    fleet: Fleet,
    /// The edge's name [default: the server's own]
    #[arg(long)]
    name: Option<String>,
    /// [default: the config's default region]
    #[arg(long)]
    region: Option<String>,
    /// Another line for its [[edge]]; may be repeated
    #[arg(long, value_name = "LINE")]
    set: Vec<String>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let config = args.fleet.file.load()?;
    let usual =
        config.regions.get(config.routing.default_region.index()).map(|it| it.name.to_string());
    let terms = Terms {
        name: args.name,
        region: args
            .region
            .or(usual)
            .context("the config has no [[region]]; add one, and apply it")?,
        keys: args.set,
    };
    let entry =
        terms.entry(terms.name.as_deref().unwrap_or("invited"), [192, 0, 2, 1].into(), None);
    Config::parse(&format!("{}{entry}", config.text), &config.path)
        .context("no edge could join so")?;
    let token: String =
        args.fleet.contact(&config).await?.call(INVITE_PATH, &terms, CALL_TIMEOUT).await?;
    Ok(print(format_args!("waypost join {token}"))?)
}
