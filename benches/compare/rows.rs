//! The races.

use anyhow::{Result, ensure};

use crate::client::Reply;
use crate::dns;
use crate::lab::Lab;
use crate::load::{Paths, dnsperf, wrk};
use crate::process::after;
use crate::race::{Entrant, race};
use crate::servers::origin::{Origin, Size};
use crate::servers::{Certificate, Proxy, Web, nameservers, proxies, waypost};

pub const ROOMY: &str = r#"{ memory = "256MiB", disk = "2GiB" }"#;
/// Far less memory than the objects of the disk row take.
const CRAMPED: &str = r#"{ memory = "4MiB", disk = "2GiB" }"#;

#[derive(Clone, Copy, PartialEq)]
pub enum Hits {
    Small,
    Large,
    Disk,
    Tls,
}

pub type Start<'a, T> = (&'static str, &'a dyn Fn() -> Result<Entrant<T>>);

pub fn dns(lab: &Lab) -> Result<String> {
    let entrants = start(
        lab,
        &[
            ("Waypost", &|| waypost::nameserver(lab)),
            ("gdnsd", &|| nameservers::gdnsd(lab)),
            ("Knot", &|| nameservers::knot(lab)),
            ("PowerDNS", &|| nameservers::powerdns(lab)),
        ],
    )?;
    race(lab, "Steered A answers with ECS", &entrants, |entrant, seconds| {
        let server = entrant.at;
        let mut round = entrant.measure(|| dnsperf(lab, server.address, seconds.into(), &[]))?;
        // dnsperf gives latencies only by printing each, which slows it, so that is a run apart.
        round.run.p99 = dnsperf(lab, server.address, 0.25, &["-v"])?.p99;
        dns::check(lab, server.address, server.steers)?;
        Ok(round)
    })
}

pub fn redirects(lab: &Lab) -> Result<String> {
    let entrants = start(
        lab,
        &[("Waypost", &|| waypost::redirector(lab)), ("nginx", &|| proxies::nginx_redirector(lab))],
    )?;
    race(lab, "Redirects", &entrants, |entrant, seconds| {
        let paths = Paths::Cycle(Size::Small, 10_000);
        let round = entrant.measure(|| wrk(lab, &entrant.at, paths, seconds))?;
        let Reply { status, head, .. } = entrant.at[0].connect()?.get("/a/b?c")?;
        let location = after(&head, "location").unwrap_or_default();
        let to_an_edge = location.contains(".static.cdn.test") && location.ends_with("/a/b?c");
        ensure!(status == 302 && to_an_edge, "wrong answer: {head}");
        Ok(round)
    })
}

pub fn hits(lab: &Lab, kind: Hits) -> Result<String> {
    let (title, size, objects, peers) = match kind {
        Hits::Small => ("4 KiB hits", Size::Small, 256, 3),
        Hits::Large => ("1 MiB hits", Size::Large, 16, 3),
        Hits::Disk => ("4 KiB hits from disk", Size::Small, lab.options.objects / 20, 1),
        Hits::Tls => ("4 KiB hits over TLS", Size::Small, 256, 2),
    };
    let origin = Origin::start(lab)?;
    let tls = (kind == Hits::Tls).then(|| Certificate::issue(lab)).transpose()?;
    let proxy = Proxy { origin: origin.address, tls, size };
    let cache = if kind == Hits::Disk { CRAMPED } else { ROOMY };
    let servers: [Start<_>; _] = [
        ("Waypost", &|| waypost::cache(lab, &proxy, 1, cache)),
        ("nginx", &|| proxies::nginx(lab, &proxy)),
        ("HAProxy", &|| proxies::haproxy(lab, &proxy)),
        ("Varnish", &|| proxies::varnish(lab, &proxy)),
    ];
    let entrants = start(lab, &servers[..=peers])?;
    race_hits(lab, title, &origin, &entrants, size, objects)
}

pub fn race_hits(
    lab: &Lab,
    title: &str,
    origin: &Origin,
    entrants: &[Web],
    size: Size,
    objects: u32,
) -> Result<String> {
    entrants.iter().try_for_each(|entrant| entrant.at[0].warm(size, 0..objects))?;
    race(lab, title, entrants, |entrant, seconds| {
        let before = origin.requests()?;
        let round =
            entrant.measure(|| wrk(lab, &entrant.at, Paths::Cycle(size, objects), seconds))?;
        ensure!(round.run.bytes >= round.run.answered * size.body().len() as u64, "short bodies");
        entrant.at[0].connect()?.fetch(size, fastrand::u32(..objects))?;
        let misses = origin.requests()? - before;
        ensure!(misses == 0, "{misses} requests went to the origin");
        Ok(round)
    })
}

pub fn misses(lab: &Lab, edges: usize) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Small };
    let entrants: Vec<Web> = start(
        lab,
        &[
            ("Waypost", &|| waypost::cache(lab, &proxy, edges, ROOMY)),
            ("nginx", &|| proxies::nginx(lab, &proxy)),
        ],
    )?;
    let title =
        format!("4 KiB misses on unique URLs: {edges} edges and a router, beside one nginx");
    race(lab, &title, &entrants, |entrant, seconds| {
        let before = origin.requests()?;
        let round =
            entrant.measure(|| wrk(lab, &entrant.at, Paths::Unique(proxy.size), seconds))?;
        let (fetched, answered) = (origin.requests()? - before, round.run.answered);
        ensure!(fetched >= answered, "{answered} answers came from {fetched} fetches");
        entrant.at.iter().try_for_each(|at| at.connect()?.fetch(proxy.size, fastrand::u64(..)))?;
        Ok(round)
    })
}

pub fn start<T>(lab: &Lab, servers: &[Start<T>]) -> Result<Vec<Entrant<T>>> {
    servers.iter().filter(|(name, _)| lab.wants(name)).map(|(_, start)| start()).collect()
}
