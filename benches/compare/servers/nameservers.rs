//! gdnsd, Knot and PowerDNS, each with one UDP worker and the answers worked out in advance.

use std::net::SocketAddr;

use anyhow::Result;

use super::Nameserver;
use crate::dns::{self, NAMES, REGIONS, edges_of, network};
use crate::lab::{DNS, Lab};
use crate::process::Process;
use crate::race::Entrant;

const SOA: &str = "ns1.cdn.test. hostmaster.cdn.test. 1 7200 1800 1209600 20";

pub fn gdnsd(lab: &Lab) -> Result<Entrant<Nameserver>> {
    let address = lab.address(DNS);
    answering(lab, "gdnsd", start_gdnsd(lab, address)?, Nameserver { address, steers: true })
}

pub fn start_gdnsd(lab: &Lab, address: SocketAddr) -> Result<Process> {
    let folder = lab.folder("gdnsd")?;
    let datacenters = each_region(|region| format!("r{region} "));
    let nets = each_region(|region| format!("{} => [r{region}]\n", network(region)));
    let resources = each_name(|name| {
        let edges = each_region(|region| {
            let [first, second] = edges_of(lab, region, name);
            format!("r{region} => [{first}, {second}] ")
        });
        format!("a{name} => {{ map => world, service_types => up, dcmap => {{ {edges} }} }}\n")
    });
    let config = format!(
        "options => {{
            listen => {address}
            udp_threads => 1
            tcp_threads => 1
            run_dir => {folder}/run
            state_dir => {folder}/state
        }}
        plugins => {{ geoip => {{
            maps => {{ world => {{ datacenters => [{datacenters}], nets => {{ {nets} }} }} }}
            resources => {{ {resources} }}
        }} }}\n"
    );
    lab.write("gdnsd/config", config)?;
    lab.write("gdnsd/zones/cdn.test", zone(|name| format!("a{name}.static DYNA geoip!a{name}\n")))?;
    lab.serve("gdnsd", &["gdnsd", "-c", &folder, "start"])
}

/// From a plain zone, which is less work than steering. Debian packs its geoip module apart.
pub fn knot(lab: &Lab) -> Result<Entrant<Nameserver>> {
    let address = lab.address(DNS);
    answering(
        lab,
        "Knot (not steered)",
        start_knot(lab, address, "")?,
        Nameserver { address, steers: false },
    )
}

/// `more` is added to its config.
pub fn start_knot(lab: &Lab, address: SocketAddr, more: &str) -> Result<Process> {
    let (host, folder) = (address.ip(), lab.folder("knot")?);
    let records =
        |name| edges_of(lab, 0, name).map(|ip| format!("a{name}.static A {ip}\n")).concat();
    let file = lab.write("knot/zone", zone(records))?;
    let config = format!(
        "server:
  listen: {host}@{DNS}
  rundir: {folder}
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
  edns-client-subnet: on
database:
  storage: {folder}
log:
  - target: stderr
    any: warning
zone:
  - domain: cdn.test
    file: {file}
"
    );
    lab.serve("knot", &["knotd", "-c", &lab.write("knot/knot.conf", config + more)?])
}

/// With its geoip backend, behind its packet cache.
pub fn powerdns(lab: &Lab) -> Result<Entrant<Nameserver>> {
    let (address, folder) = (lab.address(DNS), lab.folder("pdns")?);
    let records = each_name(|name| {
        each_region(|region| {
            let [first, second] = edges_of(lab, region, name);
            format!("    a{name}.r{region}.cdn.test: [a: {first}, a: {second}]\n")
        })
    });
    let services = each_name(|name| {
        let choices = each_region(|r| format!("      {}: a{name}.r{r}.cdn.test\n", network(r)));
        format!("    a{name}.static.cdn.test:\n{choices}")
    });
    let zones = format!(
        "domains:
- domain: cdn.test
  ttl: 20
  records:
    cdn.test: [soa: {SOA}, ns: ns1.cdn.test]
{records}  services:
{services}"
    );
    let zones = lab.write("pdns/zones.yaml", zones)?;
    // With a suffix to poll, it would ask the Internet whether its version is safe.
    let config = format!(
        "security-poll-suffix=
local-address={address}
query-local-address=127.0.0.1
socket-dir={folder}
disable-syslog=yes
launch=geoip
geoip-zones-file={zones}
edns-subnet-processing=yes
receiver-threads=1
distributor-threads=1
"
    );
    lab.write("pdns/pdns.conf", config)?;
    let process = lab.serve("pdns", &["pdns_server", &format!("--config-dir={folder}")])?;
    answering(lab, "PowerDNS", process, Nameserver { address, steers: true })
}

pub fn answering(
    lab: &Lab,
    name: &'static str,
    process: Process,
    at: Nameserver,
) -> Result<Entrant<Nameserver>> {
    let process = process.ready(|| dns::check(lab, at.address, at.steers))?;
    Ok(Entrant { name, processes: vec![process], at })
}

fn zone(records: impl Fn(u16) -> String) -> String {
    format!("$TTL 20\n@ SOA {SOA}\n@ NS ns1\nns1 A 127.0.0.1\n{}", each_name(records))
}

fn each_name(text: impl Fn(u16) -> String) -> String {
    (0..NAMES).map(text).collect()
}

fn each_region(text: impl Fn(u8) -> String) -> String {
    (0..REGIONS).map(text).collect()
}
