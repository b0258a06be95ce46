//! The Internet Cache Protocol, version 2 (RFC 2186).

use bytes::{Buf, BufMut};

const VERSION: u8 = 2;
const HEADER_BYTES: usize = 20;
const MAX_BYTES: usize = 16_384;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Message<'a> {
    pub opcode: Opcode,
    /// A reply has its query's.
    pub number: u32,
    pub url: &'a str,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Opcode {
    Query = 1,
    Hit = 2,
    Miss = 3,
    Error = 4,
    MissNoFetch = 21,
    Denied = 22,
}

impl Opcode {
    pub const ALL: [Self; 6] =
        [Self::Query, Self::Hit, Self::Miss, Self::Error, Self::MissNoFetch, Self::Denied];
}

impl<'a> Message<'a> {
    pub fn read(datagram: &'a [u8]) -> Option<Self> {
        let (mut header, mut payload) = datagram.split_at_checked(HEADER_BYTES)?;
        let (code, version, length) = (header.get_u8(), header.get_u8(), header.get_u16());
        // Version 3 is another vendor's, and has the same layout.
        if !matches!(version, VERSION | 3) || usize::from(length) != datagram.len() {
            return None;
        }
        let opcode = Opcode::ALL.into_iter().find(|known| *known as u8 == code)?;
        if opcode == Opcode::Query {
            // The client's address.
            payload = payload.get(4..)?;
        }
        let url = str::from_utf8(payload.strip_suffix(&[0])?).ok()?;
        let message = Self { opcode, number: header.get_u32(), url };
        message.length().map(|_| message)
    }

    /// `None` if no datagram can hold the URL.
    pub fn write(&self) -> Option<Vec<u8>> {
        let length = self.length()?;
        let mut bytes = vec![self.opcode as u8, VERSION];
        bytes.put_u16(length as u16);
        bytes.put_u32(self.number);
        // No options, and no addresses: nobody needs to know which client asked.
        bytes.resize(length - self.url.len() - 1, 0);
        bytes.put_slice(self.url.as_bytes());
        bytes.put_u8(0);
        Some(bytes)
    }

    fn length(&self) -> Option<usize> {
        let requester = if self.opcode == Opcode::Query { 4 } else { 0 };
        Some(HEADER_BYTES + requester + self.url.len() + 1)
            .filter(|length| *length <= MAX_BYTES && !self.url.contains('\0'))
    }
}
