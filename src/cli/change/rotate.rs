//! `waypost rotate-secret`. The new secret is on disk before any node hears of it, so a rotation that was cut
//! short goes on when the command is run again.

use anyhow::{Context, bail};

use super::session::{Common, Session};
use crate::cli::command::Done;
use crate::cli::output::print;
use crate::config::Name;
use crate::fleet::Secret;
use crate::fleet::rollout::{Claim, Order, Relayed};
use crate::node::files;

/// Change the fleet's secret, node by node, and write the new one to your secret file
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waypost rotate-secret")]
pub struct Args {
    #[command(flatten)]
    common: Common,
    /// Go on without a node that is down. It is then shut out until it is given the new file; may be repeated
    #[arg(long, value_name = "NAME")]
    without: Vec<String>,
}

pub async fn run(args: Args) -> anyhow::Result<Done> {
    let own = args.common.file.load()?;
    let (file, next_file) = Secret::file(&own).zip(Secret::next_file(&own)).context("the new secret needs a file to go in; put the present one in `secret_file`, and unset WAYPOST_SECRET")?;
    let (old, pending) = (Secret::load(&own)?, Secret::load_next(&own));
    let new = pending.clone().map_or_else(Secret::random, Ok)?;
    let session = Session::with(&own, crate::fleet::Identity::accepting(&old, Some(&new))?).await?;
    let config = session.config(&own)?;
    // The routers pass the orders on, so they go last.
    let mut nodes: Vec<_> = config
        .nodes()
        .map(|node| &node.name)
        .filter(|node| !args.without.iter().any(|it| it.eq_ignore_ascii_case(node)))
        .collect();
    nodes.reverse();
    args.common.confirm(&format!(
        "{} the secret on {} nodes, and in {}?",
        if pending.is_some() { "Go on changing" } else { "Change" },
        nodes.len(),
        file.display()
    ))?;

    let line = format!("{}\n", new.reveal());
    let work = async {
        files::write(&next_file, line.as_bytes())?;
        if old != new {
            everywhere(&session, &nodes, Order::Accept(new.clone())).await?;
            print("Every node accepts the new secret.")?;
            everywhere(&session, &nodes, Order::Show(new.clone())).await?;
            files::write(&file, line.as_bytes())?;
            session.identity.change(&new, Some(&old))?;
            print(format_args!("Every node uses it, and it is in {}.", file.display()))?;
        }
        everywhere(&session, &nodes, Order::Retire(new.clone())).await?;
        Ok(std::fs::remove_file(&next_file)?)
    };
    match session
        .claiming(
            &Claim { holder: fastrand::u64(..), base: session.head.clone(), bundle: None },
            work,
        )
        .await
    {
        Ok(()) => print("The old secret opens nothing. The API's token has changed with it.")
            .map(|()| Done::Wholly)
            .map_err(Into::into),
        Err(error) if next_file.exists() => {
            eprintln!(
                "{error:#}\nThe fleet serves on, and the old secret still opens it. Run this again when the node is back, or with `--without NAME`."
            );
            Ok(Done::Partly)
        }
        Err(error) => Err(error),
    }
}

/// No node may take the next step before all have taken this one.
async fn everywhere(session: &Session, nodes: &[&Name], order: Order) -> anyhow::Result<()> {
    for node in nodes {
        if let Relayed::Refused(reason) | Relayed::Away(reason) = session.order(node, &order).await
        {
            bail!("the rotation has stopped at {node}: {reason}");
        }
    }
    Ok(())
}
