//! The Hyper Text Caching Protocol (RFC 2756): TST and CLR, unsigned.

use bytes::{Buf, BufMut};

const TST: u8 = 1;
const CLR: u8 = 4;
const HEADER_BYTES: usize = 4;
const DATA_HEADER_BYTES: usize = 8;
/// What is left of a datagram of Squid's 8 KiB.
const MAX_URL_BYTES: usize = 8000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Message<'a> {
    pub dialect: Dialect,
    /// A response has its request's.
    pub id: u32,
    pub operation: Operation<'a>,
}

/// The RFC's drawing can be read from either end of a byte, and has been. A response keeps to its
/// request's reading.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// Version 0.1, from the highest bit.
    Current,
    /// Version 0.0, from the lowest bit. MediaWiki and Squid 2.5 send this.
    Early,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation<'a> {
    /// Is this URL held?
    Test {
        url: &'a str,
        wants_response: bool,
    },
    Tested {
        is_held: bool,
    },
    /// Forget this URL.
    Clear {
        url: &'a str,
        wants_response: bool,
    },
    Cleared(Cleared),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cleared {
    Gone = 0,
    Kept = 1,
    NotHeld = 2,
}

impl Dialect {
    /// The bits of the flags RR, which marks a response, and F1.
    fn flags(self) -> [u8; 2] {
        match self {
            Self::Current => [0x01, 0x02],
            Self::Early => [0x80, 0x40],
        }
    }

    /// Turns the opcode and response code between this dialect's order and the current one.
    fn turn(self, codes: u8) -> u8 {
        if self == Self::Early { codes.rotate_left(4) } else { codes }
    }
}

impl<'a> Message<'a> {
    pub fn read(datagram: &'a [u8]) -> Option<Self> {
        let (mut header, rest) = datagram.split_at_checked(HEADER_BYTES)?;
        let (length, major, minor) = (header.get_u16(), header.get_u8(), header.get_u8());
        if usize::from(length) != datagram.len() || major != 0 {
            return None;
        }
        let data = rest.get(..usize::from(u16::from_be_bytes(*rest.first_chunk()?)))?;
        let (mut head, mut data) = data.split_at_checked(DATA_HEADER_BYTES)?;
        let (_, codes, flags, id) = (head.get_u16(), head.get_u8(), head.get_u8(), head.get_u32());
        let dialect = if minor == 0 { Dialect::Early } else { Dialect::Current };
        let [is_response, f1] = dialect.flags().map(|bit| flags & bit != 0);
        let (opcode, code) = (dialect.turn(codes) >> 4, dialect.turn(codes) & 15);
        let operation = match (opcode, is_response) {
            (TST, false) => Operation::Test { url: url_in(data)?, wants_response: f1 },
            (CLR, false) => {
                let _reason = data.try_get_u16().ok()?;
                Operation::Clear { url: url_in(data)?, wants_response: f1 }
            }
            // With F1 the code is about the message, which was then refused.
            (TST, true) => Operation::Tested { is_held: code == 0 && !f1 },
            (CLR, true) => Operation::Cleared(match (code, f1) {
                (0, false) => Cleared::Gone,
                (2, false) => Cleared::NotHeld,
                _ => Cleared::Kept,
            }),
            _ => return None,
        };
        Some(Self { dialect, id, operation })
    }

    /// `None` if no datagram can hold the URL.
    pub fn write(&self) -> Option<Vec<u8>> {
        let ([response, f1], mut data) = (self.dialect.flags(), Vec::new());
        let (opcode, code, flags) = match self.operation {
            Operation::Test { url, wants_response } => {
                put_specifier(&mut data, url)?;
                (TST, 0, if wants_response { f1 } else { 0 })
            }
            Operation::Clear { url, wants_response } => {
                data.put_u16(0);
                put_specifier(&mut data, url)?;
                (CLR, 0, if wants_response { f1 } else { 0 })
            }
            Operation::Tested { is_held } => {
                // Three empty strings of fields. Squid wants all three after a miss too.
                data.put_bytes(0, 6);
                (TST, u8::from(!is_held), response)
            }
            Operation::Cleared(outcome) => (CLR, outcome as u8, response),
        };
        let (data_length, no_signature) = ((DATA_HEADER_BYTES + data.len()) as u16, 2);
        let mut bytes = Vec::new();
        bytes.put_u16(HEADER_BYTES as u16 + data_length + no_signature);
        bytes.put_slice(&[0, u8::from(self.dialect == Dialect::Current)]);
        bytes.put_u16(data_length);
        bytes.put_slice(&[self.dialect.turn(opcode << 4 | code), flags]);
        bytes.put_u32(self.id);
        bytes.put_slice(&data);
        bytes.put_u16(no_signature);
        Some(bytes)
    }
}

/// A specifier is four counted strings: method, URL, version and fields.
fn url_in(mut specifier: &[u8]) -> Option<&str> {
    let mut next = || {
        let length = specifier.try_get_u16().ok()?;
        specifier.split_off(..usize::from(length))
    };
    let [_, url, _, _] = [next()?, next()?, next()?, next()?];
    str::from_utf8(url).ok().filter(|url| url.len() <= MAX_URL_BYTES)
}

fn put_specifier(data: &mut Vec<u8>, url: &str) -> Option<()> {
    (url.len() <= MAX_URL_BYTES).then(|| {
        for text in ["GET", url, "HTTP/1.1", ""] {
            data.put_u16(text.len() as u16);
            data.put_slice(text.as_bytes());
        }
    })
}
