//! Twice what a node can carry, and then calm again.
//!
//! One core cannot generate twice what another can answer, so the node is given a tenth of its
//! core: it runs at a low priority beside a busy loop.

use anyhow::Result;

use super::open_loop::Crowd;
use crate::client::Endpoint;
use crate::lab::{DNS, HTTP, Lab};
use crate::load::{Paths, Run, dnsperf, wrk};
use crate::process::Process;
use crate::report::{count, mib, millis, section};
use crate::servers::Proxy;
use crate::servers::origin::{Origin, Size};
use crate::servers::waypost::Fleet;

const A_TENTH: &[&str] = &["nice", "-n", "10"];
/// An edge sheds by refusing connections, so the cap is scaled down with its CPU.
const LIMITS: &str = "[limits]\nconnections = 1000";

pub fn overload(lab: &Lab) -> Result<String> {
    let rows = [router(lab)?, edge(lab)?].concat();
    let heads = ["Phase", "Offered a second", "Answered a second", "Shed", "p99", "Memory"];
    Ok(section("Overload, on a tenth of a core", &heads, &rows))
}

fn router(lab: &Lab) -> Result<Vec<Vec<String>>> {
    let mut fleet = Fleet::routing(lab)?;
    fleet.wrapper = A_TENTH;
    let (router, address) = (fleet.start_router()?, (fleet.router, DNS).into());
    let _busy = busy_loop(lab)?;
    let capacity = dnsperf(lab, address, lab.options.seconds.into(), &[])?.rate();
    phases(lab, "DNS", &router, capacity, |rate, seconds| {
        dnsperf(lab, address, seconds, &["-v", "-q", "65000", "-Q", &format!("{rate:.0}")])
    })
}

fn edge(lab: &Lab) -> Result<Vec<Vec<String>>> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Small };
    let mut fleet = Fleet::caching(lab, &proxy, 1, "{}", LIMITS)?;
    let _router = fleet.start_router()?;
    fleet.wrapper = A_TENTH;
    let (edge, at) = (fleet.start_edge(0)?, Endpoint::plain((fleet.edges[0], HTTP).into()));
    at.warm(proxy.size, 0..1)?;
    let crowd = Crowd::new(at.address)?;
    let _busy = busy_loop(lab)?;
    let capacity = wrk(lab, &[at], Paths::Cycle(proxy.size, 1), lab.options.seconds)?.rate();
    phases(lab, "4 KiB hits", &edge, capacity, |rate, seconds| Ok(crowd.offer(rate, seconds)))
}

fn phases(
    lab: &Lab,
    work: &str,
    node: &Process,
    capacity: f64,
    offer: impl Fn(f64, f64) -> Result<Run>,
) -> Result<Vec<Vec<String>>> {
    let round = f64::from(lab.options.seconds);
    let phases = [
        ("half its capacity", 0.5, round),
        ("twice its capacity", 2.0, 3.0 * round),
        ("half again, the first second", 0.5, 1.0),
        ("half again, after that", 0.5, round),
    ];
    let row = |(phase, share, seconds): (&str, f64, f64)| {
        let run = offer(capacity * share, seconds)?;
        let offered = (run.answered + run.failed) as f64;
        Ok(vec![
            format!("{work}: {phase}"),
            count(offered / seconds),
            count(run.rate()),
            format!("{:.1}%", 100.0 * run.failed as f64 / offered),
            millis(run.p99),
            mib(node.memory()),
        ])
    };
    phases.into_iter().map(row).collect()
}

fn busy_loop(lab: &Lab) -> Result<Process> {
    lab.serve("busy", &["sh", "-c", "while :; do :; done"])
}
