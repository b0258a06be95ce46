//! The record types, and the fields that each is written with.

use std::fmt;

use self::Field::*;
use super::numbers::decimal;

/// A record type's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Type(pub u16);

impl Type {
    pub const A: Self = Self(1);
    pub const NS: Self = Self(2);
    pub const CNAME: Self = Self(5);
    pub const SOA: Self = Self(6);
    pub const PTR: Self = Self(12);
    pub const MX: Self = Self(15);
    pub const TXT: Self = Self(16);
    pub const KEY: Self = Self(25);
    pub const AAAA: Self = Self(28);
    pub const SRV: Self = Self(33);
    pub const DNAME: Self = Self(39);
    pub const OPT: Self = Self(41);
    pub const DS: Self = Self(43);
    pub const RRSIG: Self = Self(46);
    pub const NSEC: Self = Self(47);
    pub const DNSKEY: Self = Self(48);
    pub const CDS: Self = Self(59);
    pub const CDNSKEY: Self = Self(60);
    pub const NXNAME: Self = Self(128);
    pub const SVCB: Self = Self(64);
    pub const HTTPS: Self = Self(65);
    pub const CAA: Self = Self(257);
    pub const TKEY: Self = Self(249);
    pub const TSIG: Self = Self(250);
    pub const IXFR: Self = Self(251);
    pub const AXFR: Self = Self(252);
    pub const MAILB: Self = Self(253);
    pub const MAILA: Self = Self(254);
    pub const ANY: Self = Self(255);

    /// Reads a mnemonic or `TYPEnnn`, in any letter case.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let known = TYPES.iter().find(|(name, ..)| name.as_bytes().eq_ignore_ascii_case(text));
        match (known, text.split_at_checked(4)) {
            (Some(&(_, number, _)), _) => Some(Self(number)),
            (None, Some((prefix, digits))) if prefix.eq_ignore_ascii_case(b"TYPE") => {
                decimal(digits).map(Self)
            }
            _ => None,
        }
    }

    /// False for the types that belong to questions and transport (RFC 6895, section 3.1).
    pub fn is_data(self) -> bool {
        !matches!(self.0, 0 | 41 | 128..=255)
    }

    /// `None` for a type that can be written only in the generic form.
    pub(super) fn fields(self) -> Option<&'static [Field]> {
        self.entry().map(|&(.., fields)| fields).filter(|fields| !fields.is_empty())
    }

    /// Where the name starts, in data that ends with the name that it points to.
    pub(super) fn target_offset(self) -> Option<usize> {
        match self {
            Self::NS | Self::CNAME | Self::DNAME | Self::PTR => Some(0),
            Self::MX => Some(2),
            Self::SRV => Some(6),
            _ => None,
        }
    }

    fn entry(self) -> Option<&'static (&'static str, u16, &'static [Field])> {
        TYPES.iter().find(|&&(_, number, _)| number == self.0)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.entry() {
            Some((name, ..)) => f.write_str(name),
            None => write!(f, "TYPE{}", self.0),
        }
    }
}

/// One kind of field. Those from `MoreTexts` on take all that is left of the record.
#[derive(Clone, Copy, Debug)]
pub enum Field {
    U8,
    U16,
    U32,
    Period,
    Time,
    Ipv4,
    Ipv6,
    Name,
    Text,
    Tag,
    Algorithm,
    CertificateType,
    SyncScheme,
    Covered,
    Salt,
    Base32,
    Locator,
    Eui(u8),
    MoreTexts,
    LongText,
    Hex,
    Base64,
    Types,
    ServiceParameters,
    Location,
    Services,
    Nsap,
    Prefixes,
    IpsecGateway,
    Relay,
    HostIdentity,
}

const KEY: &[Field] = &[U16, U8, Algorithm, Base64];
const DIGEST: &[Field] = &[U16, Algorithm, U8, Hex];
const SIGNATURE: &[Field] = &[Covered, Algorithm, U8, Period, Time, Time, U16, Name, Base64];

const TYPES: &[(&str, u16, &[Field])] = &[
    ("A", 1, &[Ipv4]),
    ("NS", 2, &[Name]),
    ("CNAME", 5, &[Name]),
    ("SOA", 6, &[Name, Name, U32, Period, Period, Period, Period]),
    ("MB", 7, &[Name]),
    ("MG", 8, &[Name]),
    ("MR", 9, &[Name]),
    ("NULL", 10, &[]),
    ("WKS", 11, &[Ipv4, Services]),
    ("PTR", 12, &[Name]),
    ("HINFO", 13, &[Text, Text]),
    ("MINFO", 14, &[Name, Name]),
    ("MX", 15, &[U16, Name]),
    ("TXT", 16, &[Text, MoreTexts]),
    ("RP", 17, &[Name, Name]),
    ("AFSDB", 18, &[U16, Name]),
    ("X25", 19, &[Text]),
    ("ISDN", 20, &[Text, MoreTexts]),
    ("RT", 21, &[U16, Name]),
    ("NSAP", 22, &[Nsap]),
    ("NSAP-PTR", 23, &[Name]),
    ("SIG", 24, SIGNATURE),
    ("KEY", 25, KEY),
    ("PX", 26, &[U16, Name, Name]),
    ("GPOS", 27, &[Text, Text, Text]),
    ("AAAA", 28, &[Ipv6]),
    ("LOC", 29, &[Location]),
    ("SRV", 33, &[U16, U16, U16, Name]),
    ("NAPTR", 35, &[U16, U16, Text, Text, Text, Name]),
    ("KX", 36, &[U16, Name]),
    ("CERT", 37, &[CertificateType, U16, Algorithm, Base64]),
    ("DNAME", 39, &[Name]),
    ("APL", 42, &[Prefixes]),
    ("DS", 43, DIGEST),
    ("SSHFP", 44, &[U8, U8, Hex]),
    ("IPSECKEY", 45, &[U8, IpsecGateway]),
    ("RRSIG", 46, SIGNATURE),
    ("NSEC", 47, &[Name, Types]),
    ("DNSKEY", 48, KEY),
    ("DHCID", 49, &[Base64]),
    ("NSEC3", 50, &[U8, U8, U16, Salt, Base32, Types]),
    ("NSEC3PARAM", 51, &[U8, U8, U16, Salt]),
    ("TLSA", 52, &[U8, U8, U8, Hex]),
    ("SMIMEA", 53, &[U8, U8, U8, Hex]),
    ("HIP", 55, &[HostIdentity]),
    ("NINFO", 56, &[Text, MoreTexts]),
    ("TALINK", 58, &[Name, Name]),
    ("CDS", 59, DIGEST),
    ("CDNSKEY", 60, KEY),
    ("OPENPGPKEY", 61, &[Base64]),
    ("CSYNC", 62, &[U32, U16, Types]),
    ("ZONEMD", 63, &[U32, U8, U8, Hex]),
    ("SVCB", 64, &[U16, Name, ServiceParameters]),
    ("HTTPS", 65, &[U16, Name, ServiceParameters]),
    ("DSYNC", 66, &[Covered, SyncScheme, U16, Name]),
    ("SPF", 99, &[Text, MoreTexts]),
    ("NID", 104, &[U16, Locator]),
    ("L32", 105, &[U16, Ipv4]),
    ("L64", 106, &[U16, Locator]),
    ("LP", 107, &[U16, Name]),
    ("EUI48", 108, &[Eui(6)]),
    ("EUI64", 109, &[Eui(8)]),
    ("URI", 256, &[U16, U16, LongText]),
    ("CAA", 257, &[U8, Tag, LongText]),
    ("AVC", 258, &[Text, MoreTexts]),
    ("AMTRELAY", 260, &[U8, Relay]),
    ("RESINFO", 261, &[Text, MoreTexts]),
    ("WALLET", 262, &[Text, MoreTexts]),
    ("TA", 32768, DIGEST),
    ("DLV", 32769, DIGEST),
];
