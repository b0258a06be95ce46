//! The DNS packet path, from a query's bytes to its reply's: `cargo bench --features bench --bench dns`.

use std::hint::black_box;
use std::net::IpAddr;

use criterion::Criterion;
use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsOption};
use hickory_proto::rr::{Name, RecordType};
use waypost::internals::NameServer;

const NAMES: usize = 256;
const REGIONS: usize = 4;
const EDGES: usize = 32;
const COOKIE: u16 = 10;

fn main() -> anyhow::Result<()> {
    let mut server = server()?;
    let mut criterion = Criterion::default().configure_from_args();
    for (case, pattern, kind, cookie, records) in [
        ("steered", "a#.static", RecordType::A, false, 2),
        ("steered with a cookie", "a#.static", RecordType::A, true, 2),
        ("steered through an alias", "alias#", RecordType::A, false, 3),
        ("static", "host#", RecordType::A, false, 1),
        ("no data", "a#.static", RecordType::HTTPS, false, 0),
        ("no name", "absent#", RecordType::A, false, 0),
    ] {
        let queries = (0..NAMES).map(|number| query(pattern, number, kind, cookie));
        let queries = queries.collect::<anyhow::Result<Vec<_>>>()?;
        let (mut turn, mut reply) = (0, Vec::new());
        let mut answer = |reply: &mut Vec<u8>| {
            turn = (turn + 1) % NAMES;
            // Not loopback, so the rate limit does its work, and from enough networks to pass it.
            server.answer(black_box(&queries[turn]), IpAddr::from([11, 0, turn as u8, 1]), reply);
        };
        answer(&mut reply);
        let first = Message::from_vec(&reply)?;
        assert!(first.metadata.authoritative && first.answers.len() == records, "{first}");
        criterion.bench_function(&format!("dns/{case}"), |b| b.iter(|| answer(&mut reply)));
    }
    criterion.final_summary();
    Ok(())
}

fn server() -> anyhow::Result<NameServer> {
    let mut config = String::from(
        "zone = 'cdn.test'\nzone_file = 'zone'\n\
         router = [{ name = 'ns', addresses = '127.0.0.1' }]\n\
         service = [{ name = 'static', origin = 'http://127.0.0.1' }]\n",
    );
    for region in 0..REGIONS {
        config += &format!("[[region]]\nname = 'r{region}'\nnetworks = '10.{region}.0.0/16'\n");
    }
    for edge in 0..EDGES {
        config += &format!(
            "[[edge]]\nname = 'e{edge}'\nregion = 'r{}'\naddresses = '127.0.1.{edge}'\n\
             capacity = 1000\n",
            edge % REGIONS
        );
    }
    let zone = format!(
        "$TTL 1h\n@ SOA ns hostmaster 1 2h 15m 2w 1m\n@ NS ns\nns A 127.0.0.1\n\
         $GENERATE 0-{NAMES} host$ A 127.0.0.2\n$GENERATE 0-{NAMES} alias$ CNAME a$.static\n"
    );
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("zone"), zone)?;
    std::fs::write(folder.path().join("cdn.toml"), config)?;
    NameServer::load(&folder.path().join("cdn.toml"))
}

fn query(pattern: &str, number: usize, kind: RecordType, cookie: bool) -> anyhow::Result<Vec<u8>> {
    let name = Name::from_ascii(pattern.replace('#', &number.to_string()) + ".cdn.test.")?;
    let network = IpAddr::from([10, (number % REGIONS) as u8, number as u8, 0]);
    let mut edns = Edns::new();
    edns.options_mut().insert(EdnsOption::Subnet(ClientSubnet::new(network, 24, 0)));
    if cookie {
        edns.options_mut().insert(EdnsOption::Unknown(COOKIE, vec![7; 8]));
    }
    let mut message = Message::query();
    message.add_query(Query::query(name, kind)).set_edns(edns);
    Ok(message.to_vec()?)
}
