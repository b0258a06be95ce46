//! `waypost drain`, `undrain` and `token`.

use super::command::{ConfigFile, Done};
use super::output::{Format, print};
use super::routers::{CALL_TIMEOUT, Fleet};
use crate::fleet::{Identity, Secret};
use crate::router::api::drain::{DRAIN_PATH, Drained, Request, UNDRAIN_PATH};

#[derive(clap::Args)]
pub struct DrainArgs {
    /// The edge or router
    name: String,
    #[command(flatten)]
    fleet: Fleet,
    #[command(flatten)]
    format: Format,
}

pub async fn drain(args: DrainArgs, drained: bool) -> anyhow::Result<Done> {
    let config = args.fleet.file.load()?;
    let path = if drained { DRAIN_PATH } else { UNDRAIN_PATH };
    let router = args.fleet.contact(&config).await?;
    let outcome: Drained = router.call(path, &Request { name: args.name }, CALL_TIMEOUT).await?;
    if outcome.all_edges_drained {
        eprintln!("warning: every edge is drained, so clients get errors; `waypost undrain` one");
    }
    args.format.print(&outcome, |Drained { name, routers_behind, .. }| {
        let mut text = match drained {
            true => format!(
                "{name} is drained. Clients that have its address keep coming for {} seconds.\n",
                config.longest_ttl()
            ),
            false => format!("{name} is back in service.\n"),
        };
        if !routers_behind.is_empty() {
            text += &format!(
                "Not reached: {}. Each will learn it from another router.",
                routers_behind.join(", ")
            );
        }
        text
    })?;
    Ok(Done::wholly_if(outcome.routers_behind.is_empty()))
}

/// Print the bearer token for changes through a router's /api
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  curl -H \"Authorization: Bearer $(waypost token)\" -d '{\"name\": \"fra1\"}' http://127.0.0.1:9180/api/drain")]
pub struct TokenArgs {
    #[command(flatten)]
    file: ConfigFile,
}

pub fn token(args: TokenArgs) -> anyhow::Result<()> {
    Ok(print(Identity::new(&Secret::load(&args.file.load()?)?)?.admin_token())?)
}
