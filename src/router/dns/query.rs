//! Reads a query without allocating.

use hickory_proto::op::{Header, MessageType, OpCode};
use hickory_proto::rr;
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use super::code::Code;
use super::cookie::Cookie;
use super::subnet::Subnet;
use crate::zone::{Name, Type};

pub const NSID: u16 = 3;
pub const CLIENT_SUBNET: u16 = 8;
pub const COOKIE: u16 = 10;
pub const DNSSEC_OK: u16 = 0x8000;
/// The resolver takes NXDOMAIN with a compact denial (RFC 9824, section 5.1).
pub const COMPACT_OK: u16 = 0x4000;

/// As much of a query as could be read, which is what its reply echoes.
pub struct Query<'p> {
    pub header: Header,
    pub question: Option<Question>,
    pub edns: Option<Edns<'p>>,
    /// Why it gets no answer.
    pub fault: Option<Code>,
}

pub struct Question {
    /// In the letter case that it was sent in.
    pub name: Name,
    pub kind: Type,
    pub class: u16,
}

#[derive(Default)]
pub struct Edns<'p> {
    pub udp_size: u16,
    pub dnssec_ok: bool,
    pub compact_ok: bool,
    pub wants_nsid: bool,
    pub subnet: Option<Subnet<'p>>,
    pub cookie: Option<Cookie<'p>>,
}

impl<'p> Query<'p> {
    /// `None` for what must get no reply: answering a response could start a loop of two servers.
    pub fn read(packet: &'p [u8]) -> Option<Self> {
        let mut decoder = BinDecoder::new(packet);
        let header = Header::read(&mut decoder).ok()?;
        if header.message_type == MessageType::Response {
            return None;
        }
        let mut query = Self { header, question: None, edns: None, fault: None };
        if query.read_sections(packet, &mut decoder).is_none() {
            query.fault = Some(Code::FormErr);
        }
        // Other opcodes have other layouts, so ours says nothing about their form.
        if header.op_code != OpCode::Query && query.fault != Some(Code::BadVers) {
            query.fault = Some(Code::NotImp);
        }
        Some(query)
    }

    fn read_sections(&mut self, packet: &'p [u8], decoder: &mut BinDecoder<'p>) -> Option<()> {
        let counts = self.header.counts;
        if counts.queries == 1 {
            // Nothing stands before the question that it could be compressed against.
            let name = Name::from_wire(&packet[decoder.index()..])?;
            decoder.read_slice(name.wire().len()).ok()?;
            self.question =
                Some(Question { name, kind: Type(word(decoder)?), class: word(decoder)? });
        } else {
            for _ in 0..counts.queries {
                is_root(decoder)?;
                decoder.read_slice(4).ok()?;
            }
        }
        let before_additional = u32::from(counts.answers) + u32::from(counts.authorities);
        let mut well_formed = counts.queries <= 1;
        for index in 0..before_additional + u32::from(counts.additionals) {
            let at_root = is_root(decoder)?;
            let (kind, class) = (Type(word(decoder)?), word(decoder)?);
            let ttl = [word(decoder)?, word(decoder)?];
            let length = word(decoder)?.into();
            let data = decoder.read_slice(length).ok()?.unverified();
            match kind {
                Type::OPT if at_root && index >= before_additional && self.edns.is_none() => {
                    self.read_edns(class, ttl, data);
                }
                // Without keys, a signed query can be neither checked nor answered in kind.
                Type::OPT | Type::TSIG => well_formed = false,
                _ => {}
            }
        }
        (well_formed && decoder.is_empty()).then_some(())
    }

    fn read_edns(&mut self, udp_size: u16, [version, flags]: [u16; 2], options: &'p [u8]) {
        let bare = || Edns {
            udp_size,
            dnssec_ok: flags & DNSSEC_OK != 0,
            compact_ok: flags & COMPACT_OK != 0,
            ..Edns::default()
        };
        let edns = match version & 0xFF {
            0 => bare().with_options(options).ok_or(Code::FormErr),
            _ => Err(Code::BadVers),
        };
        self.fault = edns.as_ref().err().copied();
        self.edns = Some(edns.unwrap_or_else(|_| bare()));
    }
}

impl<'p> Edns<'p> {
    fn with_options(mut self, options: &'p [u8]) -> Option<Self> {
        let decoder = &mut BinDecoder::new(options);
        while !decoder.is_empty() {
            let (code, length) = (word(decoder)?, word(decoder)?);
            let data = decoder.read_slice(length.into()).ok()?.unverified();
            match code {
                NSID => self.wants_nsid = true,
                CLIENT_SUBNET if self.subnet.is_some() => return None,
                CLIENT_SUBNET => self.subnet = Some(Subnet::read(data)?),
                // Only the first counts (RFC 7873, section 5.2).
                COOKIE if self.cookie.is_none() => self.cookie = Some(Cookie::read(data)?),
                _ => {}
            }
        }
        Some(self)
    }
}

fn word(decoder: &mut BinDecoder<'_>) -> Option<u16> {
    Some(decoder.read_u16().ok()?.unverified())
}

/// Passes over a name.
fn is_root(decoder: &mut BinDecoder<'_>) -> Option<bool> {
    if decoder.peek()?.unverified() == 0 {
        return decoder.pop().ok().map(|_| true);
    }
    rr::Name::read(decoder).ok().map(|name| name.is_root())
}
