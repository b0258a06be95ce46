//! The parameters of SVCB and HTTPS records (RFC 9460).

use std::collections::BTreeMap;

use super::fields::{Fields, unexpected};
use super::values::{base64, counted, ipv4, ipv6};
use crate::zone::lexer::{shown, unescaped};
use crate::zone::numbers::decimal;
use crate::zone::{Fault, fault};

/// In the order of their numbers.
const KEYS: [&str; 10] = [
    "mandatory",
    "alpn",
    "no-default-alpn",
    "port",
    "ipv4hint",
    "ech",
    "ipv6hint",
    "dohpath",
    "ohttp",
    "tls-supported-groups",
];
const MANDATORY: u16 = 0;
const ALPN: u16 = 1;
const NO_DEFAULT_ALPN: u16 = 2;

pub fn parameters(fields: &mut Fields<'_, '_>) -> Result<(), Fault> {
    let mut parameters = BTreeMap::new();
    fields.repeat(|fields| {
        let mut parts = fields.token("a parameter")?.text.splitn(2, |&byte| byte == b'=');
        let name = parts.next().unwrap_or_default();
        let text = match (parts.next(), fields.rest.first()) {
            (Some([]), Some(next)) if next.quoted => fields.token("a value")?.text,
            (text, _) => text.unwrap_or_default(),
        };
        let key = key(name).ok_or_else(|| unexpected(name, "a parameter such as `alpn`"))?;
        let value = value(&name.to_ascii_lowercase(), &unescaped(text)?)
            .ok_or_else(|| unexpected(text, &format!("a value for `{}`", shown(name))))?;
        match parameters.insert(key, value) {
            Some(_) => Err(fault!("`{}` is given twice; keep one", shown(name))),
            None => Ok(()),
        }
    })?;

    let mandatory = parameters.get(&MANDATORY).map_or(&[][..], |keys| keys.as_chunks().0);
    if !mandatory.iter().all(|&key| parameters.contains_key(&u16::from_be_bytes(key))) {
        return Err(fault!("`mandatory` names a parameter that is not there; add it"));
    }
    if parameters.contains_key(&NO_DEFAULT_ALPN) && !parameters.contains_key(&ALPN) {
        return Err(fault!("`no-default-alpn` leaves no protocol; add `alpn`"));
    }
    for (key, value) in parameters {
        // A value too long for its length field makes the record too long, which is refused.
        fields.out.extend([key, value.len() as u16].into_iter().flat_map(u16::to_be_bytes));
        fields.out.extend(value);
    }
    Ok(())
}

fn key(name: &[u8]) -> Option<u16> {
    let name = name.to_ascii_lowercase();
    match KEYS.iter().position(|key| key.as_bytes() == name) {
        Some(number) => Some(number as u16),
        None => decimal(name.strip_prefix(b"key")?),
    }
}

fn value(name: &[u8], text: &[u8]) -> Option<Vec<u8>> {
    let number = |text: &[u8]| decimal(text).map(u16::to_be_bytes);
    match name {
        b"mandatory" => {
            let mut keys = list(text, |name| key(name).filter(|&key| key != MANDATORY))?;
            keys.sort_unstable();
            let distinct = keys.is_sorted_by(|a, b| a < b);
            distinct.then(|| keys.into_iter().flat_map(u16::to_be_bytes).collect())
        }
        b"alpn" => Some(list(text, counted)?.concat()),
        b"no-default-alpn" | b"ohttp" => text.is_empty().then(Vec::new),
        b"port" => number(text).map(Vec::from),
        b"ipv4hint" => Some(list(text, ipv4)?.concat()),
        b"ech" => base64(text),
        b"ipv6hint" => Some(list(text, ipv6)?.concat()),
        b"tls-supported-groups" => Some(list(text, number)?.concat()),
        _ => Some(text.to_vec()),
    }
}

/// Items between commas, which a second layer of backslashes can escape (appendix A.1).
fn list<T>(text: &[u8], read: impl Fn(&[u8]) -> Option<T>) -> Option<Vec<T>> {
    let mut items = vec![Vec::new()];
    let mut bytes = text.iter();
    while let Some(&byte) = bytes.next() {
        match byte {
            b',' => items.push(Vec::new()),
            b'\\' => items.last_mut()?.push(*bytes.next()?),
            _ => items.last_mut()?.push(byte),
        }
    }
    items.iter().map(|item| read(item).filter(|_| !item.is_empty())).collect()
}
