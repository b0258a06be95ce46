//! Races whose work is more than one request repeated.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Advice, fadvise};
use rustls::client::Resumption;
use rustls::{ClientConnection, StreamOwned};

use crate::client::{Endpoint, HOST};
use crate::lab::{HTTP, Lab};
use crate::load::{Paths, Run, wrk};
use crate::race::race;
use crate::rows::{ROOMY, start};
use crate::servers::origin::{Origin, Size};
use crate::servers::waypost::Fleet;
use crate::servers::{Certificate, Proxy, Web, proxies, waypost};

/// Ten times the edge's memory.
const SEGMENTS: u32 = 335;
const DROP_PAGES_EVERY: Duration = Duration::from_millis(250);
const HANDSHAKES_AT_ONCE: usize = 8;

pub fn video(lab: &Lab) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Segment };
    let cache = "{ memory = '64MiB', disk = '2GiB' }";
    let entrants: Vec<Web> = start(
        lab,
        &[
            ("Waypost", &|| waypost::cache(lab, &proxy, 1, cache)),
            ("nginx", &|| proxies::nginx(lab, &proxy)),
        ],
    )?;
    entrants.iter().try_for_each(|entrant| entrant.at[0].warm(proxy.size, 0..SEGMENTS))?;
    // Only clean pages can be dropped.
    rustix::fs::syncfs(File::open(lab.path(""))?)?;
    race(
        lab,
        "Video: 2 MB segments by Zipf's law, with the page cache dropped",
        &entrants,
        |entrant, seconds| {
            let (before, is_over) = (origin.requests()?, AtomicBool::new(false));
            let round = std::thread::scope(|scope| {
                scope.spawn(|| {
                    while !is_over.load(Relaxed) {
                        drop_pages(&lab.path(""));
                        std::thread::sleep(DROP_PAGES_EVERY);
                    }
                });
                let round = entrant
                    .measure(|| wrk(lab, &entrant.at, Paths::Zipf(proxy.size, SEGMENTS), seconds));
                is_over.store(true, Relaxed);
                round
            });
            entrant.at[0].connect()?.fetch(proxy.size, fastrand::u32(..SEGMENTS))?;
            ensure!(origin.requests()? == before, "requests went to the origin");
            round
        },
    )
}

fn drop_pages(path: &Path) {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().for_each(|entry| drop_pages(&entry.path())),
        Err(_) => _ = File::open(path).map(|file| fadvise(file, 0, None, Advice::DontNeed)),
    }
}

pub fn handshakes(lab: &Lab) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy =
        Proxy { origin: origin.address, tls: Some(Certificate::issue(lab)?), size: Size::Small };
    let entrants: Vec<Web> = start(
        lab,
        &[
            ("Waypost", &|| waypost::cache(lab, &proxy, 1, ROOMY)),
            ("nginx", &|| proxies::nginx(lab, &proxy)),
            ("HAProxy", &|| proxies::haproxy(lab, &proxy)),
        ],
    )?;
    race(
        lab,
        "A 4 KiB hit on each new TLS connection, with no resumption",
        &entrants,
        |entrant, seconds| {
            entrant.at[0].warm(proxy.size, 0..1)?;
            entrant.measure(|| {
                let started = Instant::now();
                let client = || {
                    std::iter::from_fn(|| {
                        (started.elapsed().as_secs() < seconds.into())
                            .then(|| connect_once(&entrant.at[0]))
                    })
                    .sum::<Result<u64>>()
                };
                let answered = std::thread::scope(|scope| {
                    [(); HANDSHAKES_AT_ONCE]
                        .map(|()| scope.spawn(client))
                        .into_iter()
                        .map(|it| it.join().expect("a client panicked"))
                        .sum::<Result<u64>>()
                });
                Ok(Run {
                    answered: answered?,
                    seconds: started.elapsed().as_secs_f64(),
                    ..Run::default()
                })
            })
        },
    )
}

/// Returns 1, the count of its answers.
fn connect_once(at: &Endpoint) -> Result<u64> {
    let mut tls = (**at.tls.as_ref().context("it needs TLS")?).clone();
    tls.resumption = Resumption::disabled();
    let tcp = TcpStream::connect(at.address)?;
    tcp.set_nodelay(true)?;
    let mut stream = StreamOwned::new(ClientConnection::new(Arc::new(tls), HOST.try_into()?)?, tcp);
    stream.write_all(
        format!("GET /4k/0 HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\n\r\n").as_bytes(),
    )?;
    let mut reply = Vec::new();
    // Not every server ends TLS in good order.
    let _ = stream.read_to_end(&mut reply);
    ensure!(reply.ends_with(Size::Small.body()), "wrong bytes");
    Ok(1)
}

/// The second thread has to share its core with wrk, so this shows what threads cost, and not how far
/// they carry.
pub fn threads(lab: &Lab) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Small };
    let both = format!("{},{}", lab.cores.load, lab.cores.server);
    let entrant = |name, wrapper| {
        let mut fleet = Fleet::caching(lab, &proxy, 1, ROOMY, "")?;
        fleet.wrapper = wrapper;
        let web = Web {
            name,
            processes: fleet.start_all()?,
            at: vec![Endpoint::plain((fleet.edges[0], HTTP).into())],
        };
        web.at[0].warm(proxy.size, 0..256).map(|()| web)
    };
    let on_both = ["taskset", "-c", &both];
    race(
        lab,
        "4 KiB hits by threads",
        &[entrant("Two threads", &on_both)?, entrant("One thread", &[])?],
        |entrant, seconds| {
            entrant.measure(|| wrk(lab, &entrant.at, Paths::Cycle(proxy.size, 256), seconds))
        },
    )
}
