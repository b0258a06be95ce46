//! `waypost shard` and `waypost sign`: URLs rewritten from the config alone.

use std::io::{BufWriter, Write};
use std::num::NonZeroU16;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;

use super::command::ConfigFile;
use super::input::Urls;
use crate::config::{SHARDS, parse_duration};
use crate::routing::target::Services;
use crate::routing::url::Url;

/// Print each URL under its a<N> name, so that DNS alone sends it to the same edge each time
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  waypost shard https://static.cdn.example/logo.png
  waypost shard --shards 64 < urls.txt")]
pub struct ShardArgs {
    #[command(flatten)]
    urls: Urls,
    /// How many names to spread over; fewer cost clients fewer lookups and connections
    #[arg(long, default_value_t = SHARDS, value_parser = clap::value_parser!(u16).range(1..=i64::from(SHARDS)))]
    shards: u16,
    #[command(flatten)]
    file: ConfigFile,
}

pub fn shard(args: ShardArgs) -> anyhow::Result<()> {
    let config = args.file.load()?;
    let services = Services::without_keys(&config);
    let shards = NonZeroU16::new(args.shards).unwrap_or(NonZeroU16::MIN);
    rewrite(args.urls, &services, |url| Ok(url.sharded(&config, &services, shards)?))
}

/// Print each URL with a token that opens it for a time
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  waypost sign --expires 10m https://video.example.com/film.mp4
  waypost sign --prefix /film/ https://go.video.cdn.example/film/index.m3u8")]
pub struct SignArgs {
    #[command(flatten)]
    urls: Urls,
    /// How long the token is valid
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = duration)]
    expires: Duration,
    /// Open every path that starts so. The token goes in the path, where relative links keep it
    #[arg(long, value_name = "PATH")]
    prefix: Option<String>,
    #[command(flatten)]
    file: ConfigFile,
}

pub fn sign(args: SignArgs) -> anyhow::Result<()> {
    let services = Services::load(&args.file.load()?)?;
    let expiry = (UNIX_EPOCH.elapsed()? + args.expires).as_secs();
    rewrite(args.urls, &services, |url| {
        url.signed(&services, args.prefix.as_deref(), expiry)
            .with_context(|| format!("cannot sign {url}"))
    })
}

fn rewrite(
    urls: Urls,
    services: &Services,
    change: impl Fn(&Url) -> anyhow::Result<Url>,
) -> anyhow::Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    for url in urls.read(services)? {
        writeln!(out, "{}", change(&url)?)?;
    }
    Ok(out.flush()?)
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    parse_duration(text).ok_or("write it like 30s, 10m, 1h or 7d")
}
