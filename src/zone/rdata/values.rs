//! The small values that many kinds of field are made of.

use data_encoding::HEXUPPER_PERMISSIVE;

use crate::zone::numbers::{decimal, parsed};

/// A number, or its name in any letter case.
pub fn named<N: Copy + std::str::FromStr>(text: &[u8], names: &[(&str, N)]) -> Option<N> {
    let found = names.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text));
    found.map(|&(_, number)| number).or_else(|| decimal(text))
}

pub fn ipv4(text: &[u8]) -> Option<[u8; 4]> {
    parsed(text).map(|address: std::net::Ipv4Addr| address.octets())
}

pub fn ipv6(text: &[u8]) -> Option<[u8; 16]> {
    parsed(text).map(|address: std::net::Ipv6Addr| address.octets())
}

pub fn hex(text: &[u8]) -> Option<Vec<u8>> {
    HEXUPPER_PERMISSIVE.decode(text).ok()
}

pub fn base64(text: &[u8]) -> Option<Vec<u8>> {
    data_encoding::BASE64.decode(text).ok()
}

/// The bytes after a byte that gives their length.
pub fn counted(bytes: &[u8]) -> Option<Vec<u8>> {
    Some([&[u8::try_from(bytes.len()).ok()?], bytes].concat())
}
