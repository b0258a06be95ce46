//! Properties of every reply, with Hickory as the second opinion on what the bytes mean.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use hickory_proto::op::Message;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{RngSeed, TestRunner};
use smallvec::SmallVec;

use super::*;
use crate::config::{Config, EdgeId, RegionId, RouterId, ServiceId};
use crate::placement::KeyId;
use crate::routing::locate::Locator;
use crate::zone::{End, Name, Type};

const CONFIG: &str = r#"
    zone = "z"
    zone_file = "db"
    tls.acme.directory = "https://ca.test/"
    router = [{ name = "ns", addresses = ["127.0.0.1"] }]
    region = [{ name = "eu", networks = ["10.0.0.0/9"] }, { name = "us" }]
    edge = [{ name = "e", region = "eu", addresses = ["127.0.0.2", "::1"] }]
    service = [{ name = "s", origin = "http://127.0.0.1" }]
"#;

const ZONE: &str = "$TTL 60\n@ SOA ns h 1 2 3 4 5\n@ NS ns\nns A 127.0.0.1\nb CNAME a1.s\n\
    *.e CNAME m\nd DNAME s\n*.s TXT x\nx.go.s NS n\n$GENERATE 1-60 m MX $ host$.m\n$GENERATE 1-60 host$.m AAAA ::$\n\
    $GENERATE 1-20 k NS n$.k\n$GENERATE 1-20 n$.k A 10.0.0.$\n";

struct Fixed {
    config: Config,
    authority: Authority,
    locator: Locator,
    challenges: Vec<String>,
}

impl Fixed {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("db"), ZONE).unwrap();
        let config = Config::parse(CONFIG, &folder.path().join("cdn.toml")).unwrap();
        let (authority, locator) = (Authority::load(&config), Locator::load(&config));
        let challenges = vec!["one".into(), "two".into()];
        Self { config, authority: authority.unwrap(), locator: locator.unwrap(), challenges }
    }

    fn answer(&self, responder: &Responder, packet: &[u8], transport: Transport) -> Vec<u8> {
        let client = Client { address: IpAddr::from([127, 0, 0, 1]), transport };
        let now = Now { wall: SystemTime::UNIX_EPOCH, uptime: Duration::ZERO };
        let mut out = Vec::new();
        responder.answer(self, packet, client, now, &mut out);
        out
    }
}

impl State for Fixed {
    fn config(&self) -> &Config {
        &self.config
    }

    fn authority(&self) -> &Authority {
        &self.authority
    }

    fn locator(&self) -> &Locator {
        &self.locator
    }

    fn edges(&self, _: ServiceId, _: &KeyId, _: RegionId, _: Family) -> SmallVec<[EdgeId; 8]> {
        self.config.edge_ids().collect()
    }

    fn is_drained(&self, _: ServiceId) -> bool {
        false
    }

    fn router_is_up(&self, _: RouterId) -> bool {
        true
    }

    fn challenges(&self, _: ServiceId) -> &[String] {
        &self.challenges
    }
}

/// A well-formed query with a subnet, a cookie and NSID, and the UDP size that it offers.
fn queries() -> impl Strategy<Value = (Vec<u8>, u16)> {
    let names = "((a1|go|e|E|_acme-challenge|[xy]{63})\\.){0,2}([bdekmMsS]\\.)?[zZ]\\.";
    let kinds = select(&[Type::A, Type::AAAA, Type::MX, Type::NS, Type::TXT, Type::ANY][..]);
    (names, kinds, 400..1400_u16).prop_map(|(name, kind, size)| {
        let name = Name::parse(name.as_bytes(), &Name::ROOT).unwrap();
        let packet = [
            &[0, 7, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1][..],
            name.wire(),
            &kind.0.to_be_bytes(),
            &[0, 1, 0, 0, 41],
            &size.to_be_bytes(),
            &[0, 0, 0, 0, 0, 27, 0, 8, 0, 7, 0, 1, 24, 0, 10, 1, 2, 0, 3, 0, 0, 0, 10, 0, 8],
            b"a cookie",
        ];
        (packet.concat(), size)
    })
}

fn for_all<S: Strategy>(strategy: S, test: impl Fn(&Fixed, &Responder, S::Value)) {
    let state = Fixed::new();
    let responder = Responder::new(state.config.routers[0].name.clone(), [7; 32]);
    let config = ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), ..Default::default() };
    let case = |value| {
        test(&state, &responder, value);
        Ok(())
    };
    TestRunner::new(config).run(&strategy, case).unwrap();
}

#[test]
fn udp_gives_the_answer_of_tcp_within_its_size_or_says_that_it_is_truncated() {
    for_all(queries(), |state, responder, (packet, size)| {
        let [udp, tcp] =
            [Transport::Udp, Transport::Tcp].map(|t| state.answer(responder, &packet, t));
        let size = usize::from(size.clamp(512, 1232));
        assert!(udp.len() <= size);
        assert!(tcp.len() > size || udp == tcp);
        let [udp, tcp] = [udp, tcp].map(|reply| Message::from_vec(&reply).unwrap());
        assert!(udp.edns.is_some() && udp.edns == tcp.edns && !tcp.metadata.truncation);
        match udp.metadata.truncation {
            true => assert_eq!(udp.all_sections().count(), 0),
            false => assert_eq!((udp.answers, udp.authorities), (tcp.answers, tcp.authorities)),
        }
    });
}

#[test]
fn a_mangled_query_gets_a_well_formed_reply_or_none() {
    let edits = prop::collection::vec((any::<Index>(), 0..3_usize, any::<Option<u8>>()), 1..4);
    for_all((queries(), edits), |state, responder, ((mut packet, _), edits)| {
        for (at, removed, inserted) in edits {
            let at = at.index(packet.len());
            packet.splice(at..packet.len().min(at + removed), inserted);
        }
        let reply = state.answer(responder, &packet, Transport::Udp);
        assert_eq!(reply.is_empty(), packet.len() < 12 || packet[2] & 0x80 != 0);
        if !reply.is_empty() {
            assert_eq!(reply[..2], packet[..2]);
            Message::from_vec(&reply).unwrap();
        }
    });
}

#[test]
fn the_direct_path_to_a_service_s_name_finds_what_the_walk_through_the_zone_does() {
    for_all(queries(), |Fixed { authority, .. }, _, (packet, _)| {
        let asked = query::Query::read(&packet).unwrap().question.unwrap();
        let served = authority.main();
        let walk = served.zone.lookup(&asked.name, asked.kind, |n| served.made(n));
        let [direct, walk] = [served.lookup(&asked.name, asked.kind), walk].map(|found| {
            let name = if let End::Overlay(name) = found.end { Some(name) } else { None };
            (found.links.len(), found.name, name)
        });
        assert_eq!(direct, walk);
    });
}

#[test]
fn challenges_are_answered_and_never_cached() {
    let state = Fixed::new();
    let responder = Responder::new(state.config.routers[0].name.clone(), [7; 32]);
    let packet = b"\0\x07\0\0\0\x01\0\0\0\0\0\0\x0f_ACME-challenge\x01s\x01z\0\0\x10\0\x01";
    let reply = Message::from_vec(&state.answer(&responder, packet, Transport::Udp)).unwrap();
    let records: Vec<_> = reply.answers.iter().map(|r| (r.ttl, r.data.to_string())).collect();
    assert_eq!(records, [(0, "one".into()), (0, "two".into())]);
}
