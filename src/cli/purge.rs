//! `waypost purge`.

use anyhow::ensure;

use super::command::Done;
use super::input::Urls;
use super::output::Format;
use super::routers::{CALL_TIMEOUT, Fleet};
use crate::fleet::purge::Outcome;
use crate::router::api::purge::{PATH, Request};
use crate::routing::target::Services;

/// Make every edge give up its copies of URLs, prefixes, tags or a whole service
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  waypost purge https://static.example.com/app.js
  waypost purge --prefix https://static.example.com/images/
  waypost purge --service static --tag release-42 --soft
  waypost purge --service static --all")]
pub struct Args {
    #[command(flatten)]
    urls: Urls,
    /// Purge all that starts with each URL
    #[arg(long)]
    prefix: bool,
    /// Purge all that has this word in Surrogate-Key or Cache-Tag; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// Purge everything of the service
    #[arg(long, requires = "service", conflicts_with_all = ["urls", "file", "tags", "prefix"])]
    all: bool,
    /// The service that --tag or --all is for; without it a tag is purged from every service
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// Mark the copies stale and keep them, to revalidate or to serve if the origin fails
    #[arg(long)]
    soft: bool,
    #[command(flatten)]
    fleet: Fleet,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args) -> anyhow::Result<Done> {
    let config = args.fleet.file.load()?;
    let Args { tags, all, service, soft, .. } = args;
    let by_name = all || !tags.is_empty();
    ensure!(
        by_name || service.is_none(),
        "--service needs --tag or --all; a URL names its own service"
    );
    let mut request = Request { tags, all, service, soft, ..Request::default() };
    if !by_name || !args.urls.is_empty() {
        let services = Services::without_keys(&config);
        let urls = args.urls.read_checked(|url| url.copies(&services).map(drop))?;
        if let Some(url) = urls.iter().find(|url| url.path_and_query.ends_with('*')) {
            eprintln!("warning: the * in {url} is no wildcard; leave it out, and use --prefix");
        }
        let list = if args.prefix { &mut request.prefixes } else { &mut request.urls };
        list.extend(urls.iter().map(ToString::to_string));
    }
    let outcome: Outcome =
        args.fleet.contact(&config).await?.call(PATH, &request, CALL_TIMEOUT).await?;
    args.format.print(&outcome, |Outcome { applied, edges_behind, routers_behind }| {
        let mut text = format!(
            "Purged on {} of {} edges.\n",
            applied.len(),
            applied.len() + edges_behind.len()
        );
        for (role, behind) in [("Edges", edges_behind), ("Routers", routers_behind)] {
            if !behind.is_empty() {
                text += &format!(
                    "{role} not reached: {}. They catch up when they are back.\n",
                    behind.join(", ")
                );
            }
        }
        let foreign: Vec<_> = config
            .edges
            .iter()
            .filter(|edge| !edge.is_waypost())
            .map(|edge| edge.name.as_str())
            .collect();
        if !foreign.is_empty() {
            text += &format!(
                "Not Waypost, so purge them with their own tools: {}.",
                foreign.join(", ")
            );
        }
        text
    })?;
    Ok(Done::wholly_if(outcome.edges_behind.is_empty() && outcome.routers_behind.is_empty()))
}
