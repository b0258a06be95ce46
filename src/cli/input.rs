//! Lists of URLs, from arguments, a file or standard input.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use crate::routing::target::Services;
use crate::routing::url::{Url, UrlError};
use crate::text;

const MAX_LIST_BYTES: u64 = 1 << 30;

#[derive(clap::Args)]
pub struct Urls {
    /// The URLs
    #[arg(value_name = "URL")]
    urls: Vec<Url>,
    /// Read URLs from a file, one a line; `-` is standard input
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,
}

impl Urls {
    pub fn is_empty(&self) -> bool {
        self.urls.is_empty() && self.file.is_none()
    }

    /// Reads standard input if nothing else is named. Every URL returned belongs to a service.
    pub fn read(self, services: &Services) -> anyhow::Result<Vec<Url>> {
        self.read_checked(|url| url.target(services).map(drop))
    }

    pub fn read_checked(
        self,
        check: impl Fn(&Url) -> Result<(), UrlError>,
    ) -> anyhow::Result<Vec<Url>> {
        if self.is_empty() && std::io::stdin().is_terminal() {
            bail!("no URL was given; pass them as arguments, with --file, or on standard input");
        }
        let file = if self.is_empty() { Some("-".into()) } else { self.file };
        let mut urls = self.urls;
        urls.iter().try_for_each(&check)?;
        if let Some(file) = file {
            urls.extend(read_list(&file, check)?);
        }
        Ok(urls)
    }
}

fn read_list(
    file: &Path,
    check: impl Fn(&Url) -> Result<(), UrlError>,
) -> anyhow::Result<Vec<Url>> {
    let (name, text) = match file.to_str() {
        Some("-") => ("standard input".into(), text::read_from(std::io::stdin(), MAX_LIST_BYTES)),
        _ => (file.to_string_lossy(), text::read(file, MAX_LIST_BYTES)),
    };
    let text = text.with_context(|| format!("cannot read {name}"))?;
    let parse = |line: &str| {
        let url: Url = line.parse()?;
        check(&url)?;
        anyhow::Ok(url)
    };
    let lines = text.lines().map(str::trim).zip(1..);
    let lines = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    lines
        .map(|(line, number)| parse(line).with_context(|| format!("{name}, line {number}")))
        .collect()
}
