//! What the kernel would do between an Ethernet frame and a UDP socket. No I/O.

use std::net::IpAddr;
use std::ops::Range;

/// The bytes of its header.
pub const ETHERNET: usize = 14;
pub const IPV4: [u8; 2] = [0x08, 0x00];
pub const IPV6: [u8; 2] = [0x86, 0xDD];
pub const UDP: u8 = 17;
pub const UDP_BYTES: usize = 8;
const HOP_LIMIT: u8 = 64;

/// A frame that the filter took, and that a socket would have been given too.
pub struct Datagram {
    pub sender: IpAddr,
    pub payload: Range<usize>,
}

impl Datagram {
    pub fn read(frame: &[u8]) -> Option<Self> {
        let (ethernet, ip) = frame.split_first_chunk::<ETHERNET>()?;
        let number = |bytes: &[u8], at: usize| {
            Some(usize::from(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?)))
        };
        let (sender, addresses, udp) = if ethernet[12..] == IPV4 {
            let header = ip.first_chunk::<20>().filter(|header| fold(sum(*header)) == 0xFFFF)?;
            (
                IpAddr::from(*header[12..].first_chunk::<4>()?),
                &header[12..],
                ip.get(20..number(ip, 2)?)?,
            )
        } else {
            let header = ip.first_chunk::<40>()?;
            (
                IpAddr::from(*header[8..].first_chunk::<16>()?),
                &header[8..],
                ip.get(40..40 + number(ip, 4)?)?,
            )
        };
        let udp = udp.get(..number(udp, 4)?)?;
        let (pseudo, checksum) = (pseudo_header(addresses, udp), number(udp, 6)?);
        // A sender on this machine leaves the rest of the sum to a network card, and a veth has none.
        let is_intact = fold(pseudo + sum(udp)) == 0xFFFF
            || checksum == usize::from(fold(pseudo))
            || (checksum == 0 && sender.is_ipv4());
        let start = ETHERNET + if sender.is_ipv4() { 20 } else { 40 };
        (is_intact && can_be_answered(sender) && ethernet[6] & 1 == 0 && number(udp, 0)? != 0)
            .then(|| Self { sender, payload: start + UDP_BYTES..start + udp.len() })
    }

    /// Turns the frame in `room` into its reply, which goes back by the way it came. Returns its length.
    pub fn answer(&self, room: &mut [u8], reply: &[u8]) -> Option<usize> {
        let frame = room.get_mut(..self.payload.start + reply.len())?;
        let length = frame.len();
        frame[..12].rotate_left(6);
        let (ip, udp) = frame[ETHERNET..].split_at_mut(self.payload.start - UDP_BYTES - ETHERNET);
        let [high, low] = (udp.len() as u16).to_be_bytes();
        let addresses = if self.sender.is_ipv4() {
            let [high, low] = ((ip.len() + udp.len()) as u16).to_be_bytes();
            ip[..12].copy_from_slice(&[0x45, 0, high, low, 0, 0, 0x40, 0, HOP_LIMIT, UDP, 0, 0]);
            let checksum = !fold(sum(ip));
            ip[10..12].copy_from_slice(&checksum.to_be_bytes());
            &mut ip[12..]
        } else {
            ip[..8].copy_from_slice(&[0x60, 0, 0, 0, high, low, UDP, HOP_LIMIT]);
            &mut ip[8..]
        };
        addresses.rotate_left(addresses.len() / 2);
        udp[..4].rotate_left(2);
        udp[4..UDP_BYTES].copy_from_slice(&[high, low, 0, 0]);
        udp[UDP_BYTES..].copy_from_slice(reply);
        // Zero would mean that there is none.
        let checksum = Some(!fold(pseudo_header(addresses, udp) + sum(udp)))
            .filter(|sum| *sum != 0)
            .unwrap_or(0xFFFF);
        udp[6..UDP_BYTES].copy_from_slice(&checksum.to_be_bytes());
        Some(length)
    }
}

/// Loopback is exempt from the rate limit, so nobody outside may claim to be it.
fn can_be_answered(sender: IpAddr) -> bool {
    let is_broadcast = sender == IpAddr::from([255; 4]);
    !(sender.is_loopback()
        || sender.is_unspecified()
        || sender.is_multicast()
        || is_broadcast
        || sender != sender.to_canonical())
}

fn pseudo_header(addresses: &[u8], udp: &[u8]) -> u64 {
    sum(addresses) + u64::from(UDP) + udp.len() as u64
}

/// RFC 1071, four bytes at a time.
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let last = std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
    words.iter().chain([&last]).map(|word| u64::from(u32::from_be_bytes(*word))).sum()
}

fn fold(mut sum: u64) -> u16 {
    while sum > 0xFFFF {
        sum = (sum >> 16) + (sum & 0xFFFF);
    }
    sum as u16
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// A valid frame with `payload`, made as the reply to an empty one that went the other way.
    fn frame(from: IpAddr, to: IpAddr, payload: &[u8]) -> Vec<u8> {
        let (kind, header) = match (to, from) {
            (IpAddr::V4(a), IpAddr::V4(b)) => {
                (IPV4, [&[0; 12][..], &a.octets(), &b.octets()].concat())
            }
            (IpAddr::V6(a), IpAddr::V6(b)) => {
                (IPV6, [&[0; 8][..], &a.octets(), &b.octets()].concat())
            }
            _ => unreachable!(),
        };
        let mut room = [&[2; 6][..], &[4; 6], &kind, &header, &[0, 53, 1, 1], &[0; 300]].concat();
        let start = ETHERNET + header.len() + UDP_BYTES;
        let length =
            Datagram { sender: to, payload: start..start }.answer(&mut room, payload).unwrap();
        room[..length].into()
    }

    #[test]
    fn a_sender_that_the_kernel_would_not_believe_gets_no_reply() {
        for (from, to) in [
            ("127.0.0.1", "192.0.2.1"),
            ("224.0.0.1", "192.0.2.1"),
            ("255.255.255.255", "192.0.2.1"),
            ("::1", "2001:db8::1"),
            ("::ffff:127.0.0.1", "2001:db8::1"),
        ] {
            assert!(
                Datagram::read(&frame(from.parse().unwrap(), to.parse().unwrap(), b"query"))
                    .is_none(),
                "{from}"
            );
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn a_payload_arrives_as_it_was_sent_or_not_at_all(payload in prop::collection::vec(any::<u8>(), 0..200), is_v4: bool, at: prop::sample::Index, bit in 0..8u8) {
            let [from, to]: [IpAddr; 2] = if is_v4 { ["192.0.2.1", "192.0.2.2"] } else { ["2001:db8::1", "2001:db8::2"] }.map(|it| it.parse().unwrap());
            let mut frame = frame(from, to, &payload);
            let padded = [&frame[..], &[0; 9]].concat();
            let read = Datagram::read(&padded).unwrap();
            prop_assert_eq!((read.sender, &padded[read.payload]), (from, &payload[..]));
            prop_assert!(Datagram::read(&frame[..at.index(frame.len())]).is_none());
            *at.get_mut(&mut frame) ^= 1 << bit;
            prop_assert!(Datagram::read(&frame).is_none_or(|it| it.sender == from && frame[it.payload] == payload));
        }
    }
}
