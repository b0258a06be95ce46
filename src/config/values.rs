//! The kinds of value that the file holds, and how people spell them.

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use toml::Spanned;
use toml::de::DeValue;

use super::{At, Fault};

type Raw<'a> = Spanned<DeValue<'a>>;

pub trait Value: Sized + fmt::Debug {
    fn read(raw: &Raw, folder: &Path) -> Result<Self, Fault>;

    /// How one would write this value in the file.
    fn spelling(&self) -> String {
        format!("{self:?}")
    }
}

/// A value that is written as a string.
pub trait FromText: Sized + fmt::Debug {
    /// Completes "expected ...".
    const KIND: &'static str;
    /// Says how to write one.
    const FIX: &'static str;

    fn from_text(text: &str) -> Option<Self>;
}

impl<T: FromText> Value for T {
    fn read(raw: &Raw, _: &Path) -> Result<Self, Fault> {
        let text = raw.get_ref().as_str();
        text.and_then(|text| T::from_text(text.trim()))
            .ok_or_else(|| expected(raw, T::KIND, T::FIX))
    }
}

impl<T: Value> Value for At<T> {
    fn read(raw: &Raw, folder: &Path) -> Result<Self, Fault> {
        Ok(At { value: T::read(raw, folder)?, span: raw.span() })
    }
}

/// A lone value stands for a list of one.
impl<T: Value> Value for Vec<T> {
    fn read(raw: &Raw, folder: &Path) -> Result<Self, Fault> {
        let items = raw.get_ref().as_array().map_or(std::slice::from_ref(raw), |array| array);
        items.iter().map(|item| T::read(item, folder)).collect()
    }
}

macro_rules! whole_numbers {
    ($($number:ty),*) => {$(
        impl Value for $number {
            fn read(raw: &Raw, _: &Path) -> Result<Self, Fault> {
                let number = raw.get_ref().as_integer();
                number.and_then(|n| Self::from_str_radix(n.as_str(), n.radix()).ok()).ok_or_else(|| {
                    let fix = format!("write one from 0 to {}, without quotes", Self::MAX);
                    expected(raw, "a whole number", fix)
                })
            }
        }
    )*};
}

whole_numbers!(u8, u16, u32, u64, usize);

impl Value for f64 {
    fn read(raw: &Raw, _: &Path) -> Result<Self, Fault> {
        let value = raw.get_ref();
        let digits =
            value.as_float().map(|n| n.as_str()).or(value.as_integer().map(|n| n.as_str()));
        digits
            .and_then(|digits| digits.parse().ok())
            .filter(|number: &Self| number.is_finite())
            .ok_or_else(|| expected(raw, "a number", "write it like 2 or 0.5, without quotes"))
    }
}

impl Value for bool {
    fn read(raw: &Raw, _: &Path) -> Result<Self, Fault> {
        raw.get_ref()
            .as_bool()
            .ok_or_else(|| expected(raw, "true or false", "leave out the quotes"))
    }
}

impl Value for PathBuf {
    fn read(raw: &Raw, folder: &Path) -> Result<Self, Fault> {
        let path = raw.get_ref().as_str().filter(|path| !path.is_empty()).ok_or_else(|| {
            expected(
                raw,
                "a path",
                "write it in quotes; a relative one starts at this file's folder",
            )
        })?;
        Ok(folder.join(path))
    }
}

const TIME_UNITS: [(&str, u64); 6] = [
    ("w", 604_800_000),
    ("d", 86_400_000),
    ("h", 3_600_000),
    ("m", 60_000),
    ("s", 1000),
    ("ms", 1),
];

/// Keeps every sum of a time and a configured duration far from overflow.
const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 86_400);

impl Value for Duration {
    fn read(raw: &Raw, _: &Path) -> Result<Self, Fault> {
        scalar(raw).as_deref().and_then(parse_duration).ok_or_else(|| {
            let fix =
                "write it like \"50ms\", \"30s\", \"5m\", \"1h30m\" or \"7d\", up to ten years";
            expected(raw, "a duration", fix)
        })
    }

    fn spelling(&self) -> String {
        let millis = self.as_millis() as u64;
        let fits =
            TIME_UNITS[1..].iter().find(|(_, size)| millis > 0 && millis.is_multiple_of(*size));
        fits.map_or("\"0s\"".into(), |(unit, size)| format!("\"{}{unit}\"", millis / size))
    }
}

/// Reads `1h30m` and the like. A bare number is seconds.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.replace(' ', "").to_ascii_lowercase();
    let mut rest = text.as_str();
    let mut total = 0.0;
    loop {
        let (number, tail) = split_number(rest)?;
        let (unit, tail) =
            tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
        let unit = if unit.is_empty() && rest.len() == text.len() { "s" } else { unit };
        total += number * TIME_UNITS.iter().find(|(name, _)| *name == unit)?.1 as f64;
        rest = tail;
        if rest.is_empty() {
            return Some(Duration::from_millis(total.round() as u64))
                .filter(|&d| d <= MAX_DURATION);
        }
    }
}

/// A number of bytes. `MiB` counts in 1024s, `MB` in 1000s, and a bare `M` like nginx, in 1024s.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(pub u64);

impl FromStr for ByteSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FIX: &str = "write it like \"0\", \"512MiB\" or \"20GB\"";
        let text = text.replace(' ', "").to_ascii_lowercase();
        let (number, unit) = split_number(&text).ok_or(FIX)?;
        let scale = match unit.as_bytes() {
            [] | [b'b'] => 1.0,
            [prefix, suffix @ ..] => {
                let power =
                    b"kmgtp".iter().position(|known| known == prefix).ok_or(FIX)? as i32 + 1;
                match suffix {
                    b"" | b"ib" | b"i" => 1024f64.powi(power),
                    b"b" => 1000f64.powi(power),
                    _ => return Err(FIX),
                }
            }
        };
        Some(Self((number * scale) as u64)).filter(|size| size.0 < 1 << 60).ok_or(FIX)
    }
}

impl Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
        match units.into_iter().find(|&(_, bits)| self.0 > 0 && self.0.trailing_zeros() >= bits) {
            Some((unit, bits)) => write!(f, "{}{unit}", self.0 >> bits),
            None => write!(f, "{}B", self.0),
        }
    }
}

impl Value for ByteSize {
    fn read(raw: &Raw, _: &Path) -> Result<Self, Fault> {
        scalar(raw).unwrap_or_default().parse().map_err(|fix| expected(raw, "a size", fix))
    }

    fn spelling(&self) -> String {
        format!("\"{self}\"")
    }
}

/// Bytes a second. Links are sold in bits, so both are understood, and told apart by the unit.
#[derive(Debug, Clone, Copy)]
pub struct Bandwidth(pub u64);

impl FromText for Bandwidth {
    const KIND: &'static str = "a bandwidth";
    const FIX: &'static str =
        "write bits like \"10Gbit\" or \"500Mbps\", or bytes like \"100MiB/s\"";

    fn from_text(text: &str) -> Option<Self> {
        let text = text.strip_suffix("/s").unwrap_or(text);
        let bits = ["bit", "bits", "bps", "b"].iter().find_map(|unit| text.strip_suffix(unit));
        let bytes = match bits {
            Some(bits) => format!("{bits}B").parse::<ByteSize>().ok()?.0 / 8,
            None if text.ends_with('B') => text.parse::<ByteSize>().ok()?.0,
            None => return None,
        };
        (bytes > 0).then_some(Self(bytes))
    }
}

impl FromText for String {
    const KIND: &'static str = "text";
    const FIX: &'static str = "write it in quotes";

    fn from_text(text: &str) -> Option<Self> {
        Some(text.into())
    }
}

impl FromText for IpAddr {
    const KIND: &'static str = "an IP address";
    const FIX: &'static str = "write it like \"192.0.2.1\" or \"2001:db8::1\", without a port";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok().map(|address: IpAddr| address.to_canonical())
    }
}

impl FromText for SocketAddr {
    const KIND: &'static str = "an address and a port";
    const FIX: &'static str = "write it like \"127.0.0.1:9180\" or \"[::1]:9180\"";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok().filter(|address: &SocketAddr| address.port() != 0)
    }
}

impl FromText for IpNet {
    const KIND: &'static str = "a network";
    const FIX: &'static str = "write it like \"10.1.0.0/16\" or \"2001:db8::/32\"";

    fn from_text(text: &str) -> Option<Self> {
        let network = text.parse::<IpNet>().ok().map(|network| network.trunc());
        network.or_else(|| IpAddr::from_text(text).map(IpNet::from))
    }
}

fn expected(raw: &Raw, kind: &str, fix: impl Display) -> Fault {
    Fault::new(raw.span(), format!("expected {kind}"), fix)
}

/// A string, or a decimal number written without quotes.
fn scalar(raw: &Raw) -> Option<String> {
    match raw.get_ref() {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) if number.radix() == 10 => Some(number.as_str().into()),
        _ => None,
    }
}

fn split_number(text: &str) -> Option<(f64, &str)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..end].parse().ok()?, &text[end..]))
}
