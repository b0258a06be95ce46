//! The tests of RFC 8906, and the EDNS options.

use super::*;

const QR: u16 = 0x8000;
const AA: u16 = 0x0400;
const RD: u16 = 0x0100;
const Z: u16 = 0x0040;
const AD: u16 = 0x0020;
const CD: u16 = 0x0010;
const DO: u16 = 0x8000;
/// Hickory gives the number its other name, BADSIG.
const BADVERS: u16 = 16;

fn soa() -> Question {
    Question::new("@", RecordType::SOA)
}

/// The header's second word without the response code.
fn flags(answer: &Answer) -> u16 {
    u16::from_be_bytes([answer.bytes[2], answer.bytes[3] & 0xF0])
}

#[tokio::test]
async fn unknown_types_flags_and_opcodes_get_the_replies_of_rfc_8906() {
    let mut cdn = fleet();
    let server = start(&mut cdn).await;
    for (sent, echoed) in [(0, 0), (CD, CD), (AD, 0), (Z, 0), (RD, RD)] {
        let question = Question { flags: sent, ..soa() };
        for answer in [question.udp(server).await, question.tcp(server).await] {
            assert_eq!((flags(&answer), answer.shape().as_str()), (QR | AA | echoed, "SOA||"));
            assert!(answer.edns.is_none());
        }
    }
    let answer = Question::new("@", RecordType::Unknown(1000)).udp(server).await;
    assert_eq!((answer.code(), answer.shape().as_str()), (ResponseCode::NoError, "|SOA|"));

    for opcode in [1, 2, 4, 5, 15] {
        for name in [None, soa().name] {
            let answer = Question { flags: opcode << 11, name, ..soa() }.udp(server).await;
            assert_eq!((answer.code(), flags(&answer)), (ResponseCode::NotImp, QR | opcode << 11));
        }
    }
}

#[tokio::test]
async fn unknown_edns_versions_options_and_flags_get_the_replies_of_rfc_8906() {
    let mut cdn = fleet();
    let server = start(&mut cdn).await;
    for (version, code, shape) in [(0, 0, "SOA||"), (1, BADVERS, "||")] {
        for sent in [0, 0x40, DO, DO | 0x40] {
            let plain = soa().edns(|edns| (edns.version, edns.flags) = (version, sent));
            for question in [plain.clone(), plain.option(100, b"?")] {
                let answer = question.udp(server).await;
                assert_eq!((answer.code().into(), answer.shape().as_str()), (code, shape));
                assert_eq!(answer.metadata.authoritative, version == 0);
                // 1232 bytes, version 0, no flag but DO, and no option.
                let opt = [0, 0, 41, 4, 208, version, 0, ((sent & DO) >> 8) as u8, 0, 0, 0];
                assert!(answer.bytes.ends_with(&opt), "{answer:?}");
            }
        }
    }
    let all =
        soa().option(NSID, b"").option(COOKIE, b"8 bytes!").option(9, b"").subnet("0.0.0.0/0");
    let answer = all.udp(server).await;
    assert_eq!((answer.shape().as_str(), answer.scope()), ("SOA||", 0));
    assert_eq!(answer.option(NSID).unwrap(), b"ns1");
}

#[tokio::test]
async fn other_zones_classes_and_transfers_are_refused() {
    let mut cdn = fleet();
    let server = start(&mut cdn).await;
    let elsewhere = ["example.com.", "test.", "xcdn.test.", "."].map(Question::a);
    let transfers = [RecordType::AXFR, RecordType::IXFR].map(|kind| Question::new("@", kind));
    for question in elsewhere.into_iter().chain(transfers).chain([Question { class: 3, ..soa() }]) {
        let answer = question.tcp(server).await;
        assert_eq!((answer.code(), flags(&answer)), (ResponseCode::Refused, QR));
        assert_eq!((answer.queries.len(), answer.shape().as_str()), (1, "||"));
    }
}

#[tokio::test]
async fn a_malformed_option_is_a_format_error() {
    let mut cdn = fleet();
    let server = start(&mut cdn).await;
    let subnets: [&[u8]; 8] = [
        &[0, 3, 8, 0, 10],
        &[0, 0, 8, 0, 10],
        &[0, 1, 33, 0, 10, 0, 0, 0, 0],
        &[0, 1, 24, 0, 10, 0],
        &[0, 1, 24, 0, 10, 0, 0, 0],
        &[0, 1, 23, 0, 10, 0, 1],
        &[0, 1, 8, 8, 10],
        &[0, 1],
    ];
    let question = || Question::a("static");
    let subnets = subnets.map(|data| question().option(SUBNET, data));
    let cookies = [0, 7, 9, 15, 41].map(|length| question().option(COOKIE, &vec![1; length]));
    let others = [
        question().subnet("10.0.0.0/8").subnet("10.0.0.0/8"),
        question().edns(|edns| edns.options = vec![0, 100, 0, 9, 1]),
    ];
    for question in subnets.into_iter().chain(cookies).chain(others) {
        let answer = question.udp(server).await;
        assert_eq!(answer.code(), ResponseCode::FormErr, "{:?}", question.bytes());
        // Without the OPT record, a resolver would conclude that EDNS is not spoken here.
        assert!(answer.edns.is_some() && answer.queries.len() == 1);
    }
}

#[tokio::test]
async fn a_broken_query_is_a_format_error_and_a_response_gets_no_reply() {
    let mut cdn = fleet();
    let client = Udp::connect(start(&mut cdn).await).await;
    let whole = soa().edns(|_| {}).bytes();
    let (question, opt) = whole[12..].split_at(whole.len() - 12 - 11);
    let header = |questions, additionals| [0, 1, 0, 0, 0, questions, 0, 0, 0, 0, 0, additionals];
    for broken in [
        header(0, 0).to_vec(),
        [&header(2, 0), question, question].concat(),
        [&header(1, 2), question, opt, opt].concat(),
        [&header(1, 0), question, b"more"].concat(),
        [&header(1, 0), &question[..5]].concat(),
        [&header(1, 0)[..], &[0xC0, 12, 0, 1, 0, 1]].concat(),
    ] {
        // Replies to one socket keep their order, so one to these would come first.
        for ignored in [&broken, &whole] {
            client.send(&[&[9, 9, 0x80], &ignored[3..]].concat()).await;
        }
        client.send(&whole[..11]).await;
        client.send(&broken).await;
        let answer = client.receive().await;
        assert_eq!((answer.metadata.id, answer.code()), (1, ResponseCode::FormErr));
    }
    assert_eq!(cdn.metrics("ns1").await.sum("waypost_dns_ignored_total", &[]), 18.0);
}

#[tokio::test]
async fn a_cookie_from_one_router_holds_at_another() {
    let mut cdn = fleet();
    cdn.router("ns2", "").start(&["ns1", "ns2"]).await;
    let alone = |cookie: &[u8]| Question { name: None, ..soa() }.option(COOKIE, cookie);
    let cookie = cdn.ask("ns1", &alone(b"a client")).await.option(COOKIE).unwrap();
    assert!(cookie.len() == 24 && cookie.starts_with(b"a client"));
    assert_eq!(cdn.ask("ns2", &alone(&cookie)).await.code(), ResponseCode::NoError);

    let wrong = [&cookie[..16], b"12345678"].concat();
    assert_eq!(cdn.ask("ns2", &alone(&wrong)).await.code(), ResponseCode::BADCOOKIE);
    let answer = cdn.ask("ns2", &soa().option(COOKIE, &wrong)).await;
    assert!(answer.shape() == "SOA||" && answer.option(COOKIE).unwrap() != wrong);
}
