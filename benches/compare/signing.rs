//! Signed answers: beside unsigned ones and Knot's, and under a flood of missing names.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::dns;
use crate::lab::{DNS, Lab};
use crate::load::dnsperf;
use crate::race::race;
use crate::servers::{Nameserver, nameservers, waypost};

const SIGNED: &str = "[dns]\ndnssec = true\n";
const FLOODED: &str = "Waypost, signed, under a flood";
/// Bursts a second, and queries in each.
const FLOOD: (u32, u32) = (500, 60);

pub fn signed(lab: &Lab) -> Result<String> {
    lab.write("queries", dns::query_file(true))?;
    let address = lab.address(DNS);
    let knot = nameservers::start_knot(lab, address, "    module: mod-onlinesign\n")?;
    let entrants = [
        waypost::nameserver_with(lab, "Waypost, signed", SIGNED)?,
        waypost::nameserver_with(lab, "Waypost, unsigned", "")?,
        nameservers::answering(
            lab,
            "Knot's mod-onlinesign",
            knot,
            Nameserver { address, steers: false },
        )?,
        waypost::nameserver_with(lab, FLOODED, SIGNED)?,
    ];
    race(lab, "Steered A answers with the DO bit", &entrants, |entrant, seconds| {
        let (server, stop) = (entrant.at.address, AtomicBool::new(entrant.name != FLOODED));
        let round = std::thread::scope(|scope| {
            scope.spawn(|| flood(server, &stop));
            let round = entrant.measure(|| dnsperf(lab, server, seconds.into(), &[]));
            stop.store(true, Relaxed);
            round
        })?;
        let (socket, mut reply) = (UdpSocket::bind("127.0.0.1:0")?, [0; 1232]);
        socket.set_read_timeout(Some(Duration::from_secs(2)))?;
        socket.send_to(&dns::query("a1", 0, 1, true), server)?;
        socket.recv(&mut reply)?;
        ensure!(
            reply[7] == 3 - u8::from(entrant.name.contains("unsigned")),
            "{} answers",
            reply[7]
        );
        Ok(round)
    })
}

fn flood(server: SocketAddr, stop: &AtomicBool) -> std::io::Result<()> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    while !stop.load(Relaxed) {
        for _ in 0..FLOOD.1 {
            socket.send_to(&dns::query(&format!("x{}", fastrand::u64(..)), 0, 1, true), server)?;
        }
        std::thread::sleep(Duration::from_secs(1) / FLOOD.0);
    }
    Ok(())
}
