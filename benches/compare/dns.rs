//! The DNS work: 256 names, asked for by 64 client networks in 4 regions of 8 edges.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Result, ensure};
use hickory_proto::op::{Message, ResponseCode};

use crate::lab::Lab;

pub const NAMES: u16 = 256;
pub const REGIONS: u8 = 4;
pub const EDGES_PER_REGION: u8 = 8;
const NETWORKS_PER_REGION: u8 = 16;

/// Nothing listens there: these edges exist only in answers.
pub fn edge(lab: &Lab, region: u8, number: u8) -> Ipv4Addr {
    lab.network.host(100 + region * EDGES_PER_REGION + number)
}

/// The two edges of a name, for servers that have to be told in advance.
pub fn edges_of(lab: &Lab, region: u8, name: u16) -> [Ipv4Addr; 2] {
    [name, name + 1].map(|n| edge(lab, region, (n % u16::from(EDGES_PER_REGION)) as u8))
}

pub fn network(region: u8) -> String {
    format!("10.{region}.0.0/16")
}

/// Every query once, each after its length, as `dnsperf -B` reads them.
pub fn query_file(wants_signatures: bool) -> Vec<u8> {
    let networks = (0..REGIONS).flat_map(|r| (0..NETWORKS_PER_REGION).map(move |n| (r, n)));
    let queries = networks.flat_map(|(r, n)| {
        (0..NAMES).map(move |name| query(&format!("a{name}"), r, n, wants_signatures))
    });
    let mut queries: Vec<_> = queries.collect();
    fastrand::Rng::with_seed(1).shuffle(&mut queries);
    queries
        .iter()
        .flat_map(|query| [&(query.len() as u16).to_be_bytes(), &query[..]].concat())
        .collect()
}

/// Asks from each region, and fails unless two edges come back: its own, if `steered`.
pub fn check(lab: &Lab, server: SocketAddr, steered: bool) -> Result<()> {
    let socket = UdpSocket::bind((
        if server.ip().is_loopback() { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED },
        0,
    ))?;
    socket.connect(server)?;
    socket.set_read_timeout(Some(Duration::from_secs(2)))?;
    for region in 0..REGIONS {
        socket.send(&query(&format!("a{}", fastrand::u16(..NAMES)), region, 1, false))?;
        let mut packet = [0; 1232];
        let length = socket.recv(&mut packet)?;
        let reply = Message::from_vec(&packet[..length])?;
        let expected = if steered { region } else { 0 };
        let is_edge = |ip| (0..EDGES_PER_REGION).any(|n| ip == edge(lab, expected, n));
        let edges = reply.answers.iter().filter_map(|record| record.data.ip_addr());
        let right = edges.filter(|&ip| is_edge(ip)).count() == 2 && reply.answers.len() == 2;
        ensure!(right && reply.response_code == ResponseCode::NoError, "wrong answer: {reply}");
    }
    Ok(())
}

/// An A query for `<label>.static.cdn.test`, with the client subnet 10.`region`.`network`.0/24.
pub fn query(label: &str, region: u8, network: u8, wants_signatures: bool) -> Vec<u8> {
    let mut packet = vec![0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1];
    for label in [label, "static", "cdn", "test", ""] {
        packet.push(label.len() as u8);
        packet.extend(label.bytes());
    }
    let type_and_class = [0, 1, 0, 1];
    let opt = [0, 0, 41, 4, 208, 0, 0, u8::from(wants_signatures) << 7, 0, 0, 11];
    let subnet = [0, 8, 0, 7, 0, 1, 24, 0, 10, region, network];
    [&packet[..], &type_and_class, &opt, &subnet].concat()
}
