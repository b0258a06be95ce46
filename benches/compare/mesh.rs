//! The forward proxy, and the ways to find a holder.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::client::Endpoint;
use crate::lab::{ICP, Lab, PROXY};
use crate::race::Entrant;
use crate::report::{percentile, section};
use crate::rows::{ROOMY, race_hits, start};
use crate::servers::origin::{Origin, Size};
use crate::servers::waypost::Fleet;
use crate::servers::{Proxy, proxies};

const EDGES: usize = 8;
const OBJECTS: usize = 200;
/// Slow enough for the default budget of lookups.
const PACE: Duration = Duration::from_millis(20);
const DIGEST_INTERVAL: Duration = Duration::from_secs(4);

fn forward_proxy(origin: SocketAddr) -> String {
    format!(
        "[forward_proxy]\nclients = ['127.0.0.0/8']\nprivate_destinations = ['{}']\nports = [{}]\n",
        origin.ip(),
        origin.port()
    )
}

fn endpoint(edge: Ipv4Addr, origin: SocketAddr) -> Endpoint {
    Endpoint { web: Some(origin), ..Endpoint::plain((edge, PROXY).into()) }
}

pub fn proxy_hits(lab: &Lab) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Small };
    let waypost = || {
        let fleet = Fleet::caching(lab, &proxy, 1, ROOMY, &forward_proxy(proxy.origin))?;
        Ok(Entrant {
            name: "Waypost",
            processes: fleet.start_all()?,
            at: vec![endpoint(fleet.edges[0], proxy.origin)],
        })
    };
    let entrants =
        start(lab, &[("Waypost", &waypost), ("Squid", &|| proxies::squid(lab, &proxy))])?;
    race_hits(lab, "4 KiB hits at a forward proxy", &origin, &entrants, proxy.size, 256)
}

/// With the tree off, each edge looks for a holder itself. For ICP the edges are each other's siblings.
pub fn directories(lab: &Lab) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Tiny };
    let ways = [
        ("none", "kademlia = false\ndigests = false".into()),
        ("digests", format!("kademlia = false\ndigest_interval = {}", DIGEST_INTERVAL.as_secs())),
        ("Kademlia", "digests = false".into()),
        ("Chord", "digests = false\ndht = 'chord'".into()),
        ("ICP", "kademlia = false\ndigests = false".into()),
    ];
    let (mut rows, mut bare) = (Vec::new(), None);
    for (name, keys) in ways {
        let tables = format!("{}[peering]\ntree = false\n{keys}", forward_proxy(proxy.origin));
        let fleet = Fleet::caching(lab, &proxy, EDGES, ROOMY, &tables)?;
        for (number, edge) in fleet.edges.iter().enumerate().filter(|_| name == "ICP") {
            fleet.replace("[peering]", &format!("[[sibling]]\nname = 's{number}'\nregion = 'r0'\naddress = '{edge}'\nhttp_port = {PROXY}\nport = {ICP}\n[peering]"))?;
        }
        let _edges =
            (0..EDGES).map(|number| fleet.start_edge(number)).collect::<Result<Vec<_>>>()?;
        let mut clients = fleet
            .edges
            .iter()
            .map(|&edge| endpoint(edge, proxy.origin).connect())
            .collect::<Result<Vec<_>>>()?;
        // Asks for each object at the edge that is `shift` places after its first, and returns the times in ms.
        let mut ask = |objects: Range<usize>, shift: usize| {
            let one = |object: usize| {
                sleep(PACE);
                let started = Instant::now();
                clients[(object + shift) % EDGES]
                    .fetch(proxy.size, object)
                    .map(|()| 1e3 * started.elapsed().as_secs_f64())
            };
            objects.map(one).collect::<Result<Vec<f64>>>()
        };
        let found = |before: u64| {
            anyhow::Ok(format!(
                "{:.0}%",
                100.0 - 100.0 * (origin.requests()? - before) as f64 / OBJECTS as f64
            ))
        };
        sleep(DIGEST_INTERVAL);
        ask(1000..1000 + OBJECTS, 0)?;

        let before = loopback()?;
        let unheld = ask(0..OBJECTS, 0)?;
        let traffic = loopback()?;
        let traffic = [0, 1].map(|at| (traffic[at] - before[at]) / OBJECTS as f64);
        let bare = *bare.get_or_insert(traffic);
        sleep(DIGEST_INTERVAL);
        let before = origin.requests()?;
        let (held, found_later) = (ask(0..OBJECTS, 3)?, found(before)?);
        let before = origin.requests()? + OBJECTS as u64;
        (OBJECTS..2 * OBJECTS).try_for_each(|object| {
            ask(object..object + 1, 0).and(ask(object..object + 1, 3)).map(drop)
        })?;
        let time = |times| format!("{:.2} ms", percentile(times, 50).unwrap_or_default());
        rows.push(vec![
            name.into(),
            format!("{:.1}", traffic[1] - bare[1]),
            format!("{:.0}", traffic[0] - bare[0]),
            time(unheld),
            time(held),
            found(before)?,
            found_later,
        ]);
    }
    let heads = [
        "Directory",
        "Packets a miss",
        "Bytes a miss",
        "Nobody has it",
        "Another edge has it",
        "Found after 20 ms",
        "after 4 s",
    ];
    Ok(section("Ways to find a holder among 8 edges", &heads, &rows))
}

/// The bytes and the packets that loopback has carried.
fn loopback() -> Result<Vec<f64>> {
    let table = std::fs::read_to_string("/proc/net/dev")?;
    let counts = table
        .lines()
        .find_map(|line| line.trim_start().strip_prefix("lo:"))
        .context("no loopback")?;
    Ok(counts.split_whitespace().take(2).map(str::parse).collect::<Result<_, _>>()?)
}
