//! `waypost apply`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;

use super::base;
use super::rollout::Rollout;
use super::session::{Common, Session};
use crate::cli::check;
use crate::cli::command::Done;
use crate::cli::output::print;
use crate::config::{Config, parse_duration};
use crate::fleet::bundle::Contents;
use crate::fleet::rollout::{Order, Relayed};
use crate::node::files;

/// Check the config and its files, show what would change, and roll it out
#[derive(clap::Args)]
#[command(after_help = "\
One edge takes it first, then the others, then the routers. If one refuses it or turns unwell, all go back.

Examples:
  waypost apply --dry-run
  waypost apply --yes --watch 30s")]
pub struct Args {
    #[command(flatten)]
    common: Common,
    /// Only show what would change
    #[arg(long)]
    dry_run: bool,
    /// The number of the fleet's config that these files were made from [default: the last applied or pulled here]
    #[arg(long, value_name = "N")]
    base: Option<u64>,
    /// How long to watch the nodes after each step [default: 2s]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_duration(text).ok_or("write it like 30s"))]
    watch: Option<Duration>,
}

pub async fn run(args: Args) -> anyhow::Result<Done> {
    let mut config = args.common.file.load()?;
    check::warnings(Arc::new(config.clone()))?
        .iter()
        .for_each(|warning| eprintln!("warning: {warning}"));
    let (session, base) = (Session::open(&config).await?, base::load(&config.path)?);
    let since = session
        .history
        .iter()
        .filter(|it| it.head.number > 0)
        .take_while(|it| Some(&it.head) != base.as_ref() && Some(it.head.number) != args.base);
    let since: Vec<_> = since.collect();
    // Edges that have joined meanwhile are no conflict.
    let is_whole = since.len() as u64
        + args.base.or(base.as_ref().map(|it| it.number)).unwrap_or(0)
        == session.head.as_ref().map_or(0, |it| it.number);
    let joined: Option<Vec<_>> = since.iter().rev().map(|it| it.joined.as_deref()).collect();
    let is_current = since.is_empty() || (is_whole && joined.is_some());
    let added: String = joined
        .into_iter()
        .flatten()
        .filter(|text| is_current && !config.text.contains(text.trim()))
        .collect();
    config = Config::parse(&format!("{}{added}", config.text), &config.path)?;

    let mut named = HashMap::new();
    let contents = Contents::collect(&config, true, |file| {
        file.map(|(digest, bytes)| drop(named.insert(digest.clone(), bytes.into())))
    })?;
    let is_same = contents.fingerprint(true) == session.running.fingerprint(true);
    let keep = |head| {
        if !added.is_empty()
            && let Err(error) = files::write(&config.path, config.text.as_bytes())
        {
            return eprintln!(
                "warning: the edges that have joined are not in your file: {error:#}"
            );
        }
        base::save(&config.path, head);
    };
    if let Some(head) = session.head.as_ref().filter(|_| is_same && session.running.number > 0)
        && !has_drift(&session, &config).await?
    {
        keep(head);
        print(format_args!("The fleet runs this already, as config {}.", head.number))?;
        return Ok(Done::Wholly);
    }
    let user = std::env::var("USER").map(|user| format!(" by {user}")).unwrap_or_default();
    let mut rollout =
        Rollout::new(&session, &config, Contents { note: format!("applied{user}"), ..contents })
            .await?;
    (rollout.files, rollout.watch) = (named, args.watch.unwrap_or(rollout.watch));
    print(rollout.describe()?.trim_end())?;
    if let Some(last) = since.first().filter(|_| !is_current && !is_same) {
        let (number, note) = (last.head.number, &last.note);
        bail!(
            "config {number} ({note}) is newer than what these files were made from, and this would undo it\nRun `waypost pull` and make your change again, or give `--base {number}` if the above is what you mean"
        );
    }
    if args.dry_run {
        return Ok(Done::Wholly);
    }
    args.common.confirm("Apply this?")?;
    let head = rollout.bundle.head();
    rollout.run(|| keep(&head)).await
}

async fn has_drift(session: &Session, own: &Config) -> anyhow::Result<bool> {
    let config = session.config(own)?;
    let answers = futures_util::future::join_all(
        config.nodes().map(|node| session.order(&node.name, &Order::Report)),
    )
    .await;
    Ok(answers.iter().any(|answer| matches!(answer, Relayed::Done(it) if it.stamp.bundle != Some(session.running.number))))
}
