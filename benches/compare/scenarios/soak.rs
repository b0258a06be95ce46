//! Mixed load on a router and three edges, with reloads and kills. The caches are small, so that
//! they are full early and any later growth is a leak.

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use parking_lot::Mutex;

use crate::client::{Endpoint, REDIRECT_HOST};
use crate::lab::{DNS, HTTP, Lab};
use crate::load::dnsperf;
use crate::report::{count, mib, section};
use crate::servers::Proxy;
use crate::servers::origin::{Origin, Size};
use crate::servers::waypost::Fleet;

const SAMPLES: u32 = 10;
/// Between two samples. Each ends with a reload of every node, and every other with a kill.
const STEPS: u32 = 4;
const CLIENTS: usize = 12;
/// The third edge is the one that is killed. Clients use the others, whose peer it is.
const VICTIM: usize = 2;

#[derive(Default)]
struct Tally {
    answered: AtomicU64,
    failed: AtomicU64,
    first_failure: Mutex<Option<anyhow::Error>>,
    over: AtomicBool,
}

pub fn soak(lab: &Lab) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Small };
    let fleet = Fleet::caching(lab, &proxy, 3, "{ memory = '64MiB', disk = '256MiB' }", "")?;
    let mut nodes = fleet.start_all()?;
    let (tally, started) = (&Tally::default(), Instant::now());
    let step = Duration::from_secs(lab.options.soak_seconds.into()) / (SAMPLES * STEPS);
    let mut sample = |number: u32| {
        for turn in 0..STEPS {
            nodes.iter().try_for_each(|node| node.signal(Signal::SIGHUP))?;
            match turn % 2 {
                0 => drop(nodes.pop()),
                _ => nodes.push(fleet.start_edge(VICTIM)?),
            }
            sleep((step * (number * STEPS + turn + 1)).saturating_sub(started.elapsed()));
        }
        let mut row = vec![format!("{} s", started.elapsed().as_secs())];
        row.extend([&tally.answered, &tally.failed].map(|n| count(n.load(Relaxed) as f64)));
        let costs =
            nodes[..=VICTIM].iter().map(|n| format!("{}, {}", mib(n.memory()), n.descriptors()));
        Ok(row.into_iter().chain(costs).collect())
    };
    let rows = thread::scope(|scope| {
        let router = fleet.router;
        for &edge in fleet.edges[..VICTIM].iter().cycle().take(CLIENTS) {
            scope.spawn(move || tally.repeat(|| visit(router, edge)));
        }
        scope.spawn(move || tally.repeat(|| resolve(lab, router)));
        let rows = (0..SAMPLES).map(&mut sample).collect::<Result<Vec<_>>>();
        tally.over.store(true, Relaxed);
        rows
    })?;
    let heads = ["Time", "Answered", "Failed", "Router", "First edge", "Second edge"];
    let mut report = section("Soak: memory and descriptors", &heads, &rows);
    if let Some(error) = tally.first_failure.lock().take() {
        report += &format!("\nThe first failure: {error:#}\n");
    }
    Ok(report)
}

impl Tally {
    fn repeat(&self, work: impl Fn() -> Result<u64>) {
        while !self.over.load(Relaxed) {
            match work() {
                Ok(answered) => drop(self.answered.fetch_add(answered, Relaxed)),
                Err(error) => {
                    self.failed.fetch_add(1, Relaxed);
                    self.first_failure.lock().get_or_insert(error);
                    sleep(Duration::from_millis(100));
                }
            }
        }
    }
}

/// A redirect, then popular, rare, new and large objects on a new connection.
fn visit(router: Ipv4Addr, edge: Ipv4Addr) -> Result<u64> {
    const OBJECTS: u64 = 200;
    let router = Endpoint { host: REDIRECT_HOST, ..Endpoint::plain((router, HTTP).into()) };
    let redirect = router.connect()?.get(&format!("/{}", fastrand::u32(..)))?;
    ensure!(redirect.status == 302, "{}", redirect.head);
    let mut connection = Endpoint::plain((edge, HTTP).into()).connect()?;
    for _ in 0..OBJECTS {
        match fastrand::u32(..1000) {
            0 => connection.fetch(Size::Huge, fastrand::u32(..40))?,
            1..10 => connection.fetch(Size::Large, fastrand::u32(..100))?,
            10..100 => connection.fetch(Size::Small, fastrand::u64(..))?,
            _ => connection.fetch(Size::Small, 100_000f64.powf(fastrand::f64()) as u32)?,
        }
    }
    Ok(OBJECTS + 1)
}

fn resolve(lab: &Lab, router: Ipv4Addr) -> Result<u64> {
    let run = dnsperf(lab, (router, DNS).into(), 1.0, &["-Q", "2000"])?;
    ensure!(run.failed == 0, "{} DNS queries were lost", run.failed);
    Ok(run.answered)
}
