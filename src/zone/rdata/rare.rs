//! The fields of DNSSEC's records, and of types that few zones still have.

use std::collections::BTreeMap;

use super::fields::Fields;
use super::values::{base64, hex, ipv4, ipv6, named};
use crate::zone::numbers::decimal;
use crate::zone::{Fault, Type};

pub const ALGORITHMS: &[(&str, u8)] = &[
    ("RSAMD5", 1),
    ("DH", 2),
    ("DSA", 3),
    ("RSASHA1", 5),
    ("NSEC3DSA", 6),
    ("NSEC3RSASHA1", 7),
    ("RSASHA256", 8),
    ("RSASHA512", 10),
    ("ECCGOST", 12),
    ("ECDSAP256SHA256", 13),
    ("ECDSAP384SHA384", 14),
    ("ED25519", 15),
    ("ED448", 16),
];

pub const CERTIFICATES: &[(&str, u16)] = &[
    ("PKIX", 1),
    ("SPKI", 2),
    ("PGP", 3),
    ("IPKIX", 4),
    ("ISPKI", 5),
    ("IPGP", 6),
    ("ACPKIX", 7),
    ("IACPKIX", 8),
    ("URI", 253),
    ("OID", 254),
];

const PORTS: &[(&str, u16)] = &[
    ("ftp", 21),
    ("ssh", 22),
    ("telnet", 23),
    ("smtp", 25),
    ("domain", 53),
    ("finger", 79),
    ("http", 80),
    ("www", 80),
    ("pop3", 110),
    ("nntp", 119),
    ("ntp", 123),
    ("imap", 143),
    ("https", 443),
];

/// A signature's date, which wraps as a serial number does (RFC 4034, section 3.2).
pub fn time(text: &[u8]) -> Option<[u8; 4]> {
    if text.len() != 14 {
        return decimal(text).map(u32::to_be_bytes);
    }
    let date = jiff::civil::DateTime::strptime("%Y%m%d%H%M%S", text).ok()?;
    Some((jiff::tz::Offset::UTC.to_timestamp(date).ok()?.as_second() as u32).to_be_bytes())
}

/// The windowed bit map of NSEC (RFC 4034, section 4.1.2).
pub fn types(fields: &mut Fields<'_, '_>) -> Result<(), Fault> {
    let mut windows = BTreeMap::<u8, Vec<u8>>::new();
    fields.repeat(|fields| {
        let [window, bit] = fields.value("a record type", Type::parse)?.0.to_be_bytes();
        set_bit(windows.entry(window).or_default(), bit.into());
        Ok(())
    })?;
    for (window, bits) in windows {
        fields.out.extend([window, bits.len() as u8].into_iter().chain(bits));
    }
    Ok(())
}

/// The protocol and ports of WKS (RFC 1035, section 3.4.2).
pub fn services(fields: &mut Fields<'_, '_>) -> Result<(), Fault> {
    fields.put("a protocol", |text| named(text, &[("tcp", 6), ("udp", 17)]).map(|n| [n]))?;
    let mut bits = Vec::new();
    fields.repeat(|fields| {
        set_bit(&mut bits, fields.value("a port number", |text| named(text, PORTS))?);
        Ok(())
    })?;
    fields.out.extend(bits);
    Ok(())
}

pub fn nsap(text: &[u8]) -> Option<Vec<u8>> {
    let mut digits = text.to_ascii_lowercase();
    digits.retain(|&byte| byte != b'.');
    hex(digits.strip_prefix(b"0x")?)
}

/// One item of APL (RFC 3123).
pub fn prefix(text: &[u8]) -> Option<Vec<u8>> {
    let text = str::from_utf8(text).ok()?;
    let (negated, text) = text.strip_prefix('!').map_or((0, text), |text| (0x80, text));
    let (family, network) = text.split_once(':')?;
    let (address, length) = network.split_once('/')?;
    let (family, mut address) = match family {
        "1" => (1, ipv4(address.as_bytes())?.to_vec()),
        "2" => (2, ipv6(address.as_bytes())?.to_vec()),
        _ => return None,
    };
    let length =
        decimal(length.as_bytes()).filter(|&n: &u8| usize::from(n) <= address.len() * 8)?;
    while address.pop_if(|byte| *byte == 0).is_some() {}
    Some([&[0, family, length, negated | address.len() as u8], &address[..]].concat())
}

/// IPSECKEY after its precedence (RFC 4025).
pub fn ipsec_gateway(fields: &mut Fields<'_, '_>) -> Result<(), Fault> {
    let form = gateway_form(fields)?;
    fields.out.push(form);
    fields.byte()?;
    gateway(fields, form)?;
    fields.repeat(Fields::base64)
}

/// AMTRELAY after its precedence (RFC 8777).
pub fn relay(fields: &mut Fields<'_, '_>) -> Result<(), Fault> {
    let optional = fields.value("0 or 1", |text| decimal::<u8>(text).filter(|&bit| bit < 2))?;
    let form = gateway_form(fields)?;
    fields.out.push(optional << 7 | form);
    gateway(fields, form)
}

/// HIP (RFC 8005).
pub fn host_identity(fields: &mut Fields<'_, '_>) -> Result<(), Fault> {
    let algorithm: u8 = fields.value("an algorithm", decimal)?;
    let tag = fields.value("a tag in hex", |text| hex(text).filter(|tag| tag.len() < 256))?;
    let key = fields.value("a key in base64", base64)?;
    fields.out.extend([tag.len() as u8, algorithm]);
    fields.out.extend((key.len() as u16).to_be_bytes().into_iter().chain(tag).chain(key));
    fields.repeat(Fields::name)
}

fn gateway_form(fields: &mut Fields<'_, '_>) -> Result<u8, Fault> {
    fields.value("a gateway type from 0 to 3", |text| decimal(text).filter(|&form| form < 4))
}

fn gateway(fields: &mut Fields<'_, '_>, form: u8) -> Result<(), Fault> {
    match form {
        0 => fields.value("`.`", |text| (text == b".").then_some(())),
        1 => fields.ipv4(),
        2 => fields.ipv6(),
        _ => fields.name(),
    }
}

fn set_bit(bits: &mut Vec<u8>, bit: u16) {
    let byte = usize::from(bit / 8);
    bits.resize(bits.len().max(byte + 1), 0);
    bits[byte] |= 0x80 >> (bit % 8);
}
