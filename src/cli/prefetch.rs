//! `waypost prefetch`.

use anyhow::bail;
use futures_util::{StreamExt, stream};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use serde::Serialize;

use super::command::Done;
use super::input::Urls;
use super::output::Format;
use super::routers::{CALL_TIMEOUT, Fleet};
use crate::router::api::prefetch::{PATH, Request, TIMEOUT, Warmed};
use crate::routing::target::Services;

/// Fetch URLs into the caches before clients ask for them
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  waypost prefetch https://static.example.com/release.iso
  waypost prefetch --region eu --region us --file urls.txt")]
pub struct Args {
    #[command(flatten)]
    urls: Urls,
    /// A region to warm; may be repeated [default: all]
    #[arg(long = "region", value_name = "NAME", value_delimiter = ',')]
    regions: Vec<String>,
    /// The variant to fetch where the origin compresses, such as "gzip, br" for browsers
    #[arg(long, value_name = "CODINGS")]
    accept_encoding: Option<String>,
    /// How many URLs to fetch at a time
    #[arg(short, long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: u16,
    #[command(flatten)]
    fleet: Fleet,
    #[command(flatten)]
    format: Format,
}

#[derive(Default, Serialize)]
struct Summary {
    urls: usize,
    /// Over all regions.
    bytes: u64,
    failures: Vec<Failure>,
}

#[derive(Serialize)]
struct Failure {
    url: String,
    region: Option<String>,
    error: String,
}

pub async fn run(args: Args) -> anyhow::Result<Done> {
    let config = args.fleet.file.load()?;
    if let Some(unknown) = args.regions.iter().find(|name| config.region_named(name).is_none()) {
        let known: Vec<_> = config.regions.iter().map(|region| region.name.as_str()).collect();
        bail!("there is no region {unknown:?}; choose from {}", known.join(", "));
    }
    let urls = args.urls.read(&Services::without_keys(&config))?;
    let router = args.fleet.contact(&config).await?;
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} URLs, {msg}, {eta} left")?;
    let bar = ProgressBar::new(urls.len() as u64).with_style(style);

    let warm = async |url: String| {
        let request = Request {
            url,
            regions: args.regions.clone(),
            accept_encoding: args.accept_encoding.clone(),
        };
        (router.call::<Vec<Warmed>>(PATH, &request, TIMEOUT + CALL_TIMEOUT).await, request.url)
    };
    let mut results =
        stream::iter(&urls).map(|url| warm(url.to_string())).buffer_unordered(args.jobs.into());
    let mut summary = Summary { urls: urls.len(), ..Summary::default() };
    while let Some((result, url)) = results.next().await {
        let failure = |region, error| Failure { url: url.clone(), region, error };
        match result {
            Err(error) => summary.failures.push(failure(None, format!("{error:#}"))),
            Ok(regions) => {
                for Warmed { region, bytes, error, .. } in regions {
                    summary.bytes += bytes;
                    summary.failures.extend(error.map(|error| failure(Some(region), error)));
                }
            }
        }
        bar.set_message(HumanBytes(summary.bytes).to_string());
        bar.inc(1);
    }
    bar.finish_and_clear();

    args.format.print(&summary, |Summary { urls, bytes, failures }| {
        let line = |Failure { url, region, error }: &Failure| match region {
            Some(region) => format!("{url} in {region}: {error}\n"),
            None => format!("{url}: {error}\n"),
        };
        let lines: String = failures.iter().map(line).collect();
        format!(
            "{lines}URLs: {urls}. Fetched: {}. Failures: {}.",
            HumanBytes(*bytes),
            failures.len()
        )
    })?;
    Ok(Done::wholly_if(summary.failures.is_empty()))
}
