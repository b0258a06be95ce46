//! Turns a record's fields into its data in wire form.

mod fields;
mod location;
mod rare;
mod service;
mod values;

use data_encoding::BASE32HEX_NOPAD;

use super::lexer::{Token, shown, unescaped};
use super::numbers::{decimal, period};
use super::types::Field;
use super::{Fault, Name, Type, fault};
use fields::Fields;
use values::{counted, hex, ipv6, named};

/// Appends the data of a record of type `kind` to `out`, which is empty.
pub fn parse(
    kind: Type,
    tokens: &[Token<'_>],
    origin: &Name,
    out: &mut Vec<u8>,
) -> Result<(), Fault> {
    let mut fields = Fields { rest: tokens, origin, out };
    let read = match (tokens.first(), kind.fields()) {
        (Some(Token { text: b"\\#", quoted: false }), layout) => generic(&mut fields, layout),
        (_, Some(layout)) => layout.iter().try_for_each(|field| field.read(&mut fields)),
        (_, None) => Err(fault!("this type needs the form `\\# length hex`")),
    };
    read.and_then(|()| match fields.rest.first() {
        Some(extra) => Err(fault!("`{}` is one field too many", shown(extra.text))),
        None => Ok(()),
    })
    .map_err(|fault| fault!("in this {kind} record, {fault}"))
}

impl Field {
    fn read(self, fields: &mut Fields<'_, '_>) -> Result<(), Fault> {
        match self {
            Self::U8 => fields.byte(),
            Self::U16 => {
                fields.put("a number up to 65535", |text| decimal(text).map(u16::to_be_bytes))
            }
            Self::U32 => {
                fields.put("a number up to 4294967295", |text| decimal(text).map(u32::to_be_bytes))
            }
            Self::Period => {
                fields.put("a time such as 3600 or 1h", |text| period(text).map(u32::to_be_bytes))
            }
            Self::Time => fields.put("a date as YYYYMMDDHHMMSS", rare::time),
            Self::Ipv4 => fields.ipv4(),
            Self::Ipv6 => fields.ipv6(),
            Self::Name => fields.name(),
            Self::Text => fields.text(),
            Self::Tag => fields.put("a tag such as `issue`", |text| {
                counted(text)
                    .filter(|_| !text.is_empty() && text.iter().all(u8::is_ascii_alphanumeric))
            }),
            Self::Algorithm => {
                fields.put("an algorithm", |text| named(text, rare::ALGORITHMS).map(|n| [n]))
            }
            Self::CertificateType => fields.put("a certificate type", |text| {
                named(text, rare::CERTIFICATES).map(u16::to_be_bytes)
            }),
            Self::SyncScheme => {
                fields.put("a scheme", |text| named(text, &[("NOTIFY", 1)]).map(|n| [n]))
            }
            Self::Covered => {
                fields.put("a record type", |text| Some(Type::parse(text)?.0.to_be_bytes()))
            }
            Self::Salt => fields.put("a salt in hex, or `-`", |text| match text {
                b"-" => counted(&[]),
                _ => counted(&hex(text)?),
            }),
            Self::Base32 => fields.put("a hash in base32hex", |text| {
                counted(&BASE32HEX_NOPAD.decode(&text.to_ascii_uppercase()).ok()?)
            }),
            Self::Locator => fields.put("four groups of hex digits", |text| {
                ipv6(&[text, b":0:0:0:0"].concat())?.first_chunk::<8>().copied()
            }),
            Self::Eui(length) => fields.put("hex pairs joined by `-`", |text| {
                let pairs =
                    text.split(|&byte| byte == b'-').map(|pair| hex(pair).filter(|p| p.len() == 1));
                Some(pairs.collect::<Option<Vec<_>>>()?.concat())
                    .filter(|eui| eui.len() == usize::from(length))
            }),
            Self::MoreTexts => fields.repeat(Fields::text),
            Self::LongText => fields.put("a string", |text| unescaped(text).ok()),
            Self::Hex => fields.put_rest("pairs of hex digits", hex),
            Self::Base64 => fields.base64(),
            Self::Types => rare::types(fields),
            Self::ServiceParameters => service::parameters(fields),
            Self::Location => location::read(fields),
            Self::Services => rare::services(fields),
            Self::Nsap => fields.put("`0x` and hex digits", rare::nsap),
            Self::Prefixes => {
                fields.repeat(|f| f.put("a prefix such as `1:10.0.0.0/8`", rare::prefix))
            }
            Self::IpsecGateway => rare::ipsec_gateway(fields),
            Self::Relay => rare::relay(fields),
            Self::HostIdentity => rare::host_identity(fields),
        }
    }

    /// What follows this field at the start of `wire`, or `None` if the field is not there.
    fn skip(self, wire: &[u8]) -> Option<&[u8]> {
        let length = match self {
            Self::U8 | Self::Algorithm | Self::SyncScheme => 1,
            Self::U16 | Self::CertificateType | Self::Covered => 2,
            Self::U32 | Self::Period | Self::Time | Self::Ipv4 => 4,
            Self::Locator => 8,
            Self::Ipv6 | Self::Location => 16,
            Self::Eui(length) => length.into(),
            Self::Name => Name::from_wire(wire)?.wire().len(),
            Self::Text | Self::Tag | Self::Salt | Self::Base32 => 1 + usize::from(*wire.first()?),
            Self::MoreTexts => {
                let rests = std::iter::successors(Some(wire), |rest| Self::Text.skip(rest));
                return rests.last();
            }
            _ => wire.len(),
        };
        wire.get(length..)
    }
}

/// A record's data as it is signed: in the older types, names are in lower case (RFC 4034, section 6.2).
pub fn canonical(kind: Type, data: &mut [u8]) {
    let is_old =
        matches!(kind.0, 2..=9 | 12 | 14 | 15 | 17 | 18 | 21 | 24 | 26 | 33 | 35 | 36 | 39);
    let mut start = 0;
    for field in kind.fields().filter(|_| is_old).unwrap_or_default() {
        let Some(end) = field.skip(&data[start..]).map(|rest| data.len() - rest.len()) else {
            return;
        };
        if matches!(field, Field::Name) {
            data[start..end].make_ascii_lowercase();
        }
        start = end;
    }
}

/// The last field of an SOA record's data.
pub fn soa_minimum(data: &[u8]) -> Option<u32> {
    data.last_chunk().copied().map(u32::from_be_bytes)
}

/// `\# length hex` (RFC 3597, section 5). A known type's data must still have that type's shape.
fn generic(fields: &mut Fields<'_, '_>, layout: Option<&[Field]>) -> Result<(), Fault> {
    fields.rest = &fields.rest[1..];
    let length: u16 = fields.value("a length in bytes", decimal)?;
    if !fields.rest.is_empty() {
        Field::Hex.read(fields)?;
    }
    let data = fields.out.as_slice();
    if data.len() != usize::from(length) {
        return Err(fault!(
            "the length is given as {length} but the data has {} bytes",
            data.len()
        ));
    }
    let rest = |layout: &[Field]| layout.iter().try_fold(data, |rest, field| field.skip(rest));
    match layout.map(rest) {
        None | Some(Some([])) => Ok(()),
        _ => Err(fault!("the hex data is not valid for the type; write it in the usual form")),
    }
}
