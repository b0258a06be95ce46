//! Memory per object, per connection, and with nothing to do.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::client::{Connection, Endpoint};
use crate::lab::{HTTP, Lab};
use crate::process::Process;
use crate::report::{count, mib, section};
use crate::servers::origin::{Origin, Size};
use crate::servers::waypost::{self, Fleet};
use crate::servers::{Certificate, Proxy, Web, proxies};

const CONNECTIONS: usize = 10_000;
/// For writes to reach the disk, and for the allocator to give back what is free.
const SETTLING: Duration = Duration::from_secs(3);

pub fn objects(lab: &Lab) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Tiny };
    let fleet = Fleet::caching(lab, &proxy, 1, "{ memory = '8GiB', disk = '8GiB' }", "")?;
    let (_router, edge) = (fleet.start_router()?, fleet.start_edge(0)?);
    let at = Endpoint::plain((fleet.edges[0], HTTP).into());
    let metric = |series| fleet.metric(fleet.edges[0], series);
    // Buffers and connections are then in place, and are not charged to the objects.
    let mut stored = 100;
    at.warm(proxy.size, 0..stored)?;
    let (first, empty) = (stored, edge.memory());
    let mut rows = Vec::new();
    for objects in [lab.options.objects / 10, lab.options.objects] {
        at.warm(proxy.size, stored..first + objects)?;
        stored = first + objects;
        sleep(Duration::from_millis(500));
        let entries = metric("waypost_store_entries{tier=\"memory\"}")?;
        ensure!(entries >= stored.into(), "memory holds only {entries} of {stored} objects");
        let each = |bytes: f64| format!("{} B", count(bytes / f64::from(objects)));
        rows.push(vec![
            count(objects.into()),
            mib(edge.memory()),
            each(edge.memory() as f64 - empty as f64),
            each(metric("waypost_store_bytes{tier=\"memory\"}")?),
            each(metric("waypost_store_bytes{tier=\"disk\"}")?),
        ]);
    }
    let heads = ["Objects", "Edge's memory", "Growth, each", "Memory tier, each", "Disk, each"];
    Ok(section("Memory per object, with 100-byte bodies in both tiers", &heads, &rows))
}

/// An edge that has just started holds nothing but the index of its disk.
pub fn disk_index(lab: &Lab) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Tiny };
    let fleet = Fleet::caching(lab, &proxy, 1, "{ memory = '256MiB', disk = '8GiB' }", "")?;
    let (_router, edge) = (fleet.start_router()?, fleet.start_edge(0)?);
    let on_disk = || fleet.metric(fleet.edges[0], "waypost_store_entries{tier=\"disk\"}");
    sleep(SETTLING);
    let empty = edge.memory();
    Endpoint::plain((fleet.edges[0], HTTP).into()).warm(proxy.size, 0..lab.options.objects)?;
    sleep(SETTLING);
    drop(edge);
    let edge = fleet.start_edge(0)?;
    sleep(SETTLING);
    ensure!(on_disk()? >= lab.options.objects.into(), "the disk holds only {} objects", on_disk()?);
    let each = format!("{} B", count((edge.memory() as f64 - empty as f64) / on_disk()?));
    let row = vec![count(on_disk()?), mib(empty), mib(edge.memory()), each];
    Ok(section(
        "Memory for objects that are on disk alone",
        &["Objects", "An empty edge", "With them", "Each"],
        &[row],
    ))
}

pub fn idle_connections(lab: &Lab) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Small };
    let secure = Proxy { tls: Some(Certificate::issue(lab)?), ..proxy };
    let over_tls = Web { name: "Waypost, TLS", ..waypost::cache(lab, &secure, 1, "{}")? };
    let mut rows = Vec::new();
    for server in [waypost::cache(lab, &proxy, 1, "{}")?, over_tls, proxies::nginx(lab, &proxy)?] {
        let memory = || server.processes.iter().map(Process::memory).sum::<u64>();
        let ask = |connection: &mut Connection| connection.fetch(proxy.size, 0);
        let open = || server.at[0].connect().and_then(|mut new| ask(&mut new).map(|()| new));
        open()?;
        let before = memory();
        let mut connections = (0..CONNECTIONS).map(|_| open()).collect::<Result<Vec<_>>>()?;
        let cpu = idle_cpu(lab, &server.processes);
        let after = memory();
        connections.iter_mut().try_for_each(ask)?;
        let each = format!("{} B", count((after as f64 - before as f64) / CONNECTIONS as f64));
        rows.push(vec![server.name.into(), mib(before), mib(after), each, cpu]);
    }
    let heads = ["Server", "Before", "With them", "Each", "CPU"];
    Ok(section("10,000 idle connections, each used before and after", &heads, &rows))
}

pub fn idle_router(lab: &Lab) -> Result<String> {
    let router = waypost::nameserver(lab)?.processes;
    let cpu = idle_cpu(lab, &router);
    let row = vec!["32".into(), mib(router[0].memory()), router[0].descriptors().to_string(), cpu];
    Ok(section("An idle router", &["Edges", "Memory", "Descriptors", "CPU"], &[row]))
}

fn idle_cpu(lab: &Lab, processes: &[Process]) -> String {
    let cpu = || processes.iter().map(Process::cpu).sum::<f64>();
    // Longer, and servers would begin to close idle connections.
    let (before, seconds) = (cpu(), (2 * lab.options.seconds).min(20));
    sleep(Duration::from_secs(seconds.into()));
    format!("{:.1}%", 100.0 * (cpu() - before) / f64::from(seconds))
}
