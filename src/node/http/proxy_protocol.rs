//! The PROXY protocol, versions 1 and 2, by which a load balancer says who its client is.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{MsgFlags, recv};
use ppp::{v1, v2};
use tokio::io::{AsyncReadExt, Interest};
use tokio::net::TcpStream;

use super::handler::Peer;

const V1_PREFIX: &[u8] = b"PROXY ";
/// As the protocol has it.
const MAX_V1_BYTES: usize = 107;
/// Its optional fields may hold a certificate's names.
const MAX_V2_BYTES: usize = 4096;

/// What the first bytes of a connection show.
#[derive(Debug, PartialEq)]
enum Start {
    Undecided,
    NoHeader,
    Header { length: usize },
    TooLong,
}

/// Takes a header off the stream, if it starts with one. Returns the client.
pub async fn accept(stream: &mut TcpStream, proxy: Peer) -> io::Result<Peer> {
    let mut seen = [0; MAX_V1_BYTES];
    let start = loop {
        let has_ended = stream.ready(Interest::READABLE).await?.is_read_closed();
        // Reporting that it would block makes the next turn wait for more bytes.
        let peek = || {
            let count = recv(stream.as_raw_fd(), &mut seen, MsgFlags::MSG_PEEK)?;
            match Start::of(&seen[..count]) {
                Start::Undecided if has_ended || count == 0 => Err(ErrorKind::UnexpectedEof.into()),
                Start::Undecided => Err(ErrorKind::WouldBlock.into()),
                start => Ok(start),
            }
        };
        match stream.try_io(Interest::READABLE, peek) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            start => break start?,
        }
    };
    let Start::Header { length } = start else {
        return if start == Start::NoHeader {
            Ok(proxy)
        } else {
            Err(ErrorKind::InvalidData.into())
        };
    };
    let mut header = vec![0; length];
    stream.read_exact(&mut header).await?;
    client(&header, proxy).ok_or(ErrorKind::InvalidData.into())
}

impl Start {
    fn of(bytes: &[u8]) -> Self {
        let may_be = |prefix: &[u8]| prefix.iter().zip(bytes).all(|(a, b)| a == b);
        if may_be(v2::PROTOCOL_PREFIX) {
            let Some(&[high, low]) = bytes.get(14..16) else { return Self::Undecided };
            let length = 16 + usize::from(u16::from_be_bytes([high, low]));
            return if length <= MAX_V2_BYTES { Self::Header { length } } else { Self::TooLong };
        }
        match bytes.iter().position(|byte| *byte == b'\n') {
            _ if !may_be(V1_PREFIX) => Self::NoHeader,
            Some(last) => Self::Header { length: last + 1 },
            None if bytes.len() >= MAX_V1_BYTES => Self::TooLong,
            None => Self::Undecided,
        }
    }
}

/// A header without addresses is the proxy's own check of health.
fn client(header: &[u8], proxy: Peer) -> Option<Peer> {
    let (address, tls): (IpAddr, _) = if header.starts_with(V1_PREFIX) {
        match v1::Header::try_from(header).ok()?.addresses {
            v1::Addresses::Tcp4(both) => (both.source_address.into(), false),
            v1::Addresses::Tcp6(both) => (both.source_address.into(), false),
            v1::Addresses::Unknown => return Some(proxy),
        }
    } else {
        let header = v2::Header::try_from(header).ok()?;
        let mut fields = header.tlvs().map_while(Result::ok);
        let tls = fields.any(|it| {
            it.kind == v2::Type::SSL as u8 && it.value.first().is_some_and(|flags| flags & 1 == 1)
        });
        match (header.command, header.addresses) {
            (v2::Command::Proxy, v2::Addresses::IPv4(both)) => (both.source_address.into(), tls),
            (v2::Command::Proxy, v2::Addresses::IPv6(both)) => (both.source_address.into(), tls),
            _ => return Some(proxy),
        }
    };
    Some(Peer { address: address.to_canonical(), tls: tls || proxy.tls })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const PROXY: Peer = Peer { address: IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), tls: false };
    const V1: &[u8] = b"PROXY TCP6 ::ffff:192.0.2.1 ::1 5 80\r\n";
    const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x14\xC0\0\x02\x01\x7F\0\0\x01\0\x05\0\x50\x20\0\x05\x01\0\0\0\0";

    #[test]
    fn a_header_is_found_however_it_arrives_and_no_request_is_taken_for_one() {
        for (header, tls) in [(V1, false), (V2, true)] {
            let whole = Start::Header { length: header.len() };
            assert!(
                (0..header.len())
                    .map(|end| Start::of(&header[..end]))
                    .all(|it| it == Start::Undecided || it == whole)
            );
            assert_eq!(Start::of(&[header, b"GET / HTTP/1.1\r\n"].concat()), whole);
            assert_eq!(client(header, PROXY), Some(Peer { address: [192, 0, 2, 1].into(), tls }));
        }
        for start in [&b"G"[..], b"PROPFIND", b"POST", b"\x16\x03", b"\r\nGET"] {
            assert_eq!(Start::of(start), Start::NoHeader);
        }
        assert_eq!(client(b"PROXY UNKNOWN\r\n", PROXY), Some(PROXY));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 5000, ..ProptestConfig::default() })]

        #[test]
        fn a_damaged_header_is_read_or_refused(is_v1: bool, at in 0..36usize, byte: u8) {
            let mut bytes = if is_v1 { V1 } else { V2 }.to_vec();
            bytes[at] = byte;
            if let Start::Header { length } = Start::of(&bytes) {
                prop_assert!(length <= MAX_V2_BYTES);
                bytes.resize(length, 0);
                client(&bytes, PROXY);
            }
        }
    }
}
