//! `waypost explain`.

use std::net::IpAddr;

use super::output::{Format, percent, table};
use super::routers::{CALL_TIMEOUT, Fleet};
use crate::router::api::explain::{Explained, MetRule, PATH, Request};
use crate::router::status::Via;
use crate::routing::locate::Locator;
use crate::routing::rules::Countries;
use crate::routing::target::Services;
use crate::routing::url::Url;
use crate::routing::{Ranked, Table};

/// Say why a request goes where it goes, and which rules it meets
#[derive(clap::Args)]
#[command(after_help = "\
A running router answers, with health and load. If none does, the answer comes from the config alone.

Examples:
  waypost explain https://go.static.cdn.example/big.iso --client 198.51.100.7
  waypost explain a17.static.cdn.example")]
pub struct Args {
    /// A URL, or a host name alone
    url: Url,
    /// The client's address [default: one in the default region]
    #[arg(long, value_name = "IP")]
    client: Option<IpAddr>,
    /// How the request is steered, as for a name of yours that is a CNAME of `go` [default: by its host]
    #[arg(long)]
    via: Option<Via>,
    /// The request's method, for the rules [default: GET]
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// A field of the request, for the rules, like "Cookie: session=1"; may be repeated
    #[arg(long = "header", short = 'H', value_name = "FIELD")]
    headers: Vec<String>,
    /// Ask no router
    #[arg(long, conflicts_with = "router")]
    offline: bool,
    #[command(flatten)]
    fleet: Fleet,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let config = args.fleet.file.load()?;
    let headers = (!args.headers.is_empty()).then(|| args.headers.join("\n"));
    let request = Request {
        url: args.url.to_string(),
        client: args.client,
        via: args.via,
        method: args.method,
        headers,
    };
    let router = match args.offline {
        true => None,
        false => match args.fleet.contact(&config).await {
            Ok(router) => Some(router),
            Err(error) if args.fleet.router.is_some() => return Err(error),
            Err(error) => {
                eprintln!("warning: {error:#}\n");
                None
            }
        },
    };
    let explained = match router {
        Some(router) => router.call(PATH, &request, CALL_TIMEOUT).await?,
        None => request.explain(
            &config,
            &Services::without_keys(&config),
            &Locator::load(&config)?,
            &Countries::load(&config)?,
            &Table::new(&config)?,
        )?,
    };
    args.format.print(&explained, describe)
}

fn describe(explained: &Explained) -> String {
    let Explained { router, via, key, region, rule, location, rules, ranking, .. } = explained;
    let source = match router {
        Some(router) => format!("router {router}"),
        None => "the config alone, as if every edge were up and idle".into(),
    };
    let via = if *via == Via::Dns { "DNS" } else { "the redirect" };
    let hot = if ranking.hot { ", which is hot" } else { "" };
    let region = region.as_deref().unwrap_or("none");
    let mut text = format!(
        "From     {source}\nRegion   {region}: {rule}\nKey      {key}{hot}, steered by {via}\n"
    );
    text.extend(location.iter().map(|location| format!("Goes to  {location}\n")));
    for MetRule { number, line, actions } in rules {
        text += &format!("Meets    rule {number}, at line {line}: {}\n", actions.join(", "));
    }
    if ranking.last_resort {
        text += "No edge is up. The probes are the likelier fault, so edges are offered all the same.\n";
    }
    if ranking.edges.is_empty() {
        return text + "The config has no edge.";
    }
    let row = |(Ranked { edge, region, load, verdict, share }, rank): (&Ranked, u32)| {
        let share = percent(Some(*share).filter(|&share| share > 0.0));
        [rank.to_string(), edge.clone(), region.clone(), percent(*load), share, verdict.to_string()]
    };
    text + "\n"
        + &table(
            ["RANK", "EDGE", "REGION", "LOAD", "SHARE", "VERDICT"],
            ranking.edges.iter().zip(1..).map(row),
        )
}
