//! Runs wrk and dnsperf, and reads their reports.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::client::Endpoint;
use crate::lab::Lab;
use crate::process::{after, output};
use crate::report::percentile;
use crate::servers::origin::Size;

/// What one run of a load generator saw.
#[derive(Default)]
pub struct Run {
    pub answered: u64,
    pub failed: u64,
    pub bytes: u64,
    pub seconds: f64,
    pub p99: Option<Duration>,
}

impl Run {
    pub fn rate(&self) -> f64 {
        self.answered as f64 / self.seconds
    }
}

/// The URLs that wrk asks for.
#[derive(Clone, Copy)]
pub enum Paths {
    /// This many objects, in turn.
    Cycle(Size, u32),
    /// This many objects, the one of rank *n* in proportion to 1/*n*.
    Zipf(Size, u32),
    /// None twice.
    Unique(Size),
}

/// Shares the connections among the endpoints.
pub fn wrk(lab: &Lab, to: &[Endpoint], paths: Paths, seconds: u32) -> Result<Run> {
    wrk_with(lab, to, paths, seconds, &[])
}

/// Each request also has these `fields`.
pub fn wrk_with(
    lab: &Lab,
    to: &[Endpoint],
    paths: Paths,
    seconds: u32,
    fields: &[&str],
) -> Result<Run> {
    let (size, objects) = match paths {
        Paths::Cycle(size, objects) | Paths::Zipf(size, objects) => (size, objects),
        Paths::Unique(size) => (size, 0),
    };
    let connections = if matches!(size, Size::Large | Size::Segment) { 12 } else { 60 };
    let script = lab.write("wrk.lua", include_str!("wrk.lua"))?;
    let Endpoint { address, host, tls, .. } = &to[0];
    let mut wrk = Command::new("wrk");
    wrk.args(["--timeout", "10s", "-s", &script, "-H", &format!("Host: {host}")]);
    wrk.args(fields.iter().flat_map(|field| ["-H", field]));
    wrk.args([format!("-t{}", to.len()), format!("-c{connections}"), format!("-d{seconds}")]);
    wrk.arg(format!("{}://{address}/", if tls.is_some() { "https" } else { "http" }));
    wrk.args([
        &(to[0].prefix() + size.folder()),
        &objects.to_string(),
        &fastrand::u32(..).to_string(),
    ]);
    wrk.args(matches!(paths, Paths::Zipf(..)).then_some("zipf"));
    let servers: Vec<_> = to.iter().map(|to| to.address.ip().to_string()).collect();
    let report = output(wrk.env("SERVERS", servers.join(" ")))?;
    let failed = number(&report, "failed")? as u64;
    Ok(Run {
        answered: (number(&report, "completed")? as u64).saturating_sub(failed),
        failed,
        bytes: number(&report, "bytes")? as u64,
        seconds: number(&report, "microseconds")? / 1e6,
        p99: Some(Duration::from_micros(number(&report, "p99")? as u64)),
    })
}

/// By default 100 queries are outstanding. `-v` among the `arguments` gives the run a p99.
pub fn dnsperf(lab: &Lab, server: SocketAddr, seconds: f64, arguments: &[&str]) -> Result<Run> {
    if !lab.path("queries").exists() {
        lab.write("queries", crate::dns::query_file(false))?;
    }
    let mut dnsperf = Command::new("dnsperf");
    dnsperf.args(["-s", &server.ip().to_string(), "-p", &server.port().to_string()]);
    dnsperf.args(server.ip().is_loopback().then_some("-a127.0.0.1"));
    dnsperf.args(["-l", &seconds.to_string(), "-t", "1", "-b", "2048"]);
    let report = output(dnsperf.args(arguments).arg("-B").arg("-d").arg(lab.path("queries")))?;
    let codes = after(&report, "Response codes").unwrap_or_default();
    ensure!(codes.is_empty() || codes.starts_with("NOERROR") && !codes.contains(','), "{codes}");
    let answers = report.lines().filter(|line| line.starts_with("> NOERROR"));
    let latencies = answers.filter_map(|line| line.rsplit(' ').next()?.parse().ok()).collect();
    Ok(Run {
        answered: number(&report, "Queries completed")? as u64,
        failed: number(&report, "Queries lost")? as u64,
        bytes: 0,
        seconds,
        p99: percentile(latencies, 99).map(Duration::from_secs_f64),
    })
}

fn number(report: &str, label: &str) -> Result<f64> {
    let number = after(report, label).and_then(|value| value.split(' ').next()?.parse().ok());
    number.with_context(|| format!("no `{label}` in the load generator's report:\n{report}"))
}
