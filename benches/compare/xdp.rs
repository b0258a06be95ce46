//! Name servers at one end of a veth pair, and dnsperf at the other. It needs root.
//!
//! An interface takes one XDP program, so each server runs only for its own round.

use std::net::SocketAddr;

use anyhow::Result;

use crate::lab::{DNS, Lab};
use crate::load::dnsperf;
use crate::process::Process;
use crate::race::Entrant;
use crate::report::{count, percentile, section};
use crate::servers::nameservers::{start_gdnsd, start_knot};
use crate::servers::waypost::Fleet;
use crate::{dns, veth};

type Start<'a> = &'a (dyn Fn() -> Result<Process> + Sync);

pub fn race_on_veth(lab: &Lab) -> Result<String> {
    let [server, client] = veth::pair();
    let address = SocketAddr::new(server.addresses[0], DNS);
    let waypost = |xdp: &str| {
        let fleet = Fleet::routing(lab)?;
        fleet.replace(&format!("['{}']", fleet.router), &format!("['{}']", address.ip()))?;
        // One client at this rate would be taken for an attack.
        fleet.replace(
            "[[router]]",
            &format!("[dns]\nrate_limit_exempt = ['{}']\n{xdp}\n[[router]]", client.addresses[0]),
        )?;
        fleet.start_router()
    };
    let all: [(&str, bool, Start); _] = [
        ("Waypost, XDP", true, &|| waypost("xdp = 'wire'")),
        ("Waypost, sockets", true, &|| waypost("")),
        ("gdnsd", true, &|| start_gdnsd(lab, address)),
        ("Knot, XDP (not steered)", false, &|| {
            start_knot(lab, address, &format!("xdp:\n  listen: wire@{DNS}\n"))
        }),
    ];
    let mut servers = all.to_vec();
    // Some kernels refuse a helper that Knot's program calls.
    let knot = server.within(servers[3].2)?;
    if let Err(error) = client.within(|| knot.ready(|| dns::check(lab, address, false)).map(drop)) {
        eprintln!("Knot is left out: {}", error.to_string().lines().next().unwrap_or_default());
        servers.pop();
    }
    // For each server and round: answers for each second of its own CPU time, and of the machine's.
    let mut rates = vec![Vec::new(); servers.len()];
    for _ in 0..lab.options.rounds {
        for ((name, steers, start), rates) in servers.iter().zip(&mut rates) {
            let process = server.within(start)?;
            rates.push(client.within(|| {
                let entrant = Entrant {
                    name,
                    processes: vec![process.ready(|| dns::check(lab, address, *steers))?],
                    at: (),
                };
                let before = machine_cpu()?;
                let round =
                    entrant.measure(|| dnsperf(lab, address, lab.options.seconds.into(), &[]))?;
                anyhow::Ok([
                    round.efficiency(),
                    round.run.answered as f64 / (machine_cpu()? - before),
                ])
            })?);
        }
    }
    let row = |(own, (name, ..)): (&Vec<[f64; 2]>, &(&str, bool, Start))| {
        let median = |values: Vec<f64>| percentile(values, 50).unwrap_or_default();
        let cells = [0, 1].map(|at| {
            let ratios = rates[0].iter().zip(own).map(|(first, own)| first[at] / own[at]);
            [
                count(median(own.iter().map(|it| it[at]).collect())),
                format!("**{:.2}**", median(ratios.collect())),
            ]
        });
        [&[name.to_string()], cells.as_flattened()].concat()
    };
    let heads =
        ["Server", "Per CPU-second", "XDP ÷ it", "Per CPU-second of the machine", "XDP ÷ it"];
    Ok(section(
        "Steered A answers on a veth pair",
        &heads,
        &rates.iter().zip(&servers).map(row).collect::<Vec<_>>(),
    ))
}

/// In seconds: all that was not idle, dnsperf and interrupts included.
fn machine_cpu() -> Result<f64> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(7).map(str::parse).collect::<Result<_, _>>()?;
    Ok((ticks.iter().sum::<f64>() - ticks[3] - ticks[4]) / 100.0)
}
