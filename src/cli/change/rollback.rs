//! `waypost rollback`.

use anyhow::Context;
use jiff::Timestamp;

use super::base;
use super::rollout::Rollout;
use super::session::{Common, Session};
use crate::cli::command::Done;
use crate::cli::output::{print, table};
use crate::fleet::bundle::Contents;
use crate::fleet::rollout::Summary;

/// Roll an earlier config out again, with its files
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  waypost rollback\n  waypost rollback --list\n  waypost rollback --to 12"
)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    /// Its number or its ID [default: the one before the present]
    #[arg(long, value_name = "N")]
    to: Option<String>,
    /// Only list the configs that the routers keep
    #[arg(long)]
    list: bool,
}

pub async fn run(args: Args) -> anyhow::Result<Done> {
    let own = args.common.file.load()?;
    let session = Session::open(&own).await?;
    if args.list {
        let made = |seconds: u64| {
            Timestamp::from_second(seconds as i64)
                .ok()
                .filter(|_| seconds > 0)
                .map_or("-".into(), |it| it.to_string())
        };
        let row = |it: &Summary| {
            [it.head.number.to_string(), it.head.id.short().into(), made(it.made), it.note.clone()]
        };
        print(table(["CONFIG", "ID", "MADE", "NOTE"], session.history.iter().map(row)).trim_end())?;
        return Ok(Done::Wholly);
    }
    let id = match &args.to {
        Some(to) => session
            .history
            .iter()
            .map(|it| &it.head)
            .find(|it| it.number.to_string() == *to || it.id.short() == to)
            .map(|it| &it.id),
        None => session.running.replaces.as_ref(),
    };
    let earlier = session
        .source()
        .bundle(
            id.context("the routers have no such config; `waypost rollback --list` shows theirs")?,
        )
        .await?;
    let contents = Contents {
        note: format!("back to {}", earlier.number),
        joined: None,
        ..Contents::clone(&earlier)
    };
    let rollout = Rollout::new(&session, &own, contents).await?;
    print(rollout.describe()?.trim_end())?;
    args.common.confirm(&format!("Go back to config {}?", earlier.number))?;
    // Whoever undoes their own change goes on from their own files.
    let is_own = base::load(&own.path)? == session.head;
    let done = rollout
        .run(|| {
            if is_own {
                base::save(&own.path, &rollout.bundle.head())
            }
        })
        .await?;
    print("Your own files are as they were; `waypost pull` replaces them with the fleet's.")?;
    Ok(done)
}
