//! Names of nodes, regions, services and hosts. All are kept in lower case.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::ops::Deref;
use std::sync::Arc;

use super::fault::suggest;
use super::{At, Fault, FromText, RegionId};

/// A service has the shard names `a0` to `a4095`.
pub const SHARDS: u16 = 4096;

/// The N of a label `a<N>`, in its one spelling: no leading zeros.
pub fn shard_number(label: &[u8]) -> Option<u16> {
    let digits = match label {
        [b'a' | b'A', b'0', _, ..] => return None,
        [b'a' | b'A', digits @ ..] if (1..=4).contains(&digits.len()) => digits,
        _ => return None,
    };
    let number = digits.iter().try_fold(0, |number, digit| {
        digit.is_ascii_digit().then(|| number * 10 + u16::from(digit - b'0'))
    })?;
    (number < SHARDS).then_some(number)
}

/// One DNS label.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub struct Name(Arc<str>);

impl Name {
    /// Of the forward proxy's objects. No config can give a service this name.
    pub const WEB: &str = "_proxy";

    pub(super) fn web() -> Self {
        Self(Self::WEB.into())
    }
}

impl FromText for Name {
    const KIND: &'static str = "a name";
    const FIX: &'static str =
        "use 1 to 63 letters, digits, `-` and `_`, with a letter or digit at each end";

    fn from_text(text: &str) -> Option<Self> {
        let inner = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        let valid = (1..=63).contains(&text.len())
            && text.chars().all(inner)
            && text.trim_matches(['-', '_']) == text;
        valid.then(|| Self(text.to_ascii_lowercase().into()))
    }
}

/// A domain name without its final dot. The root is the empty string.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub struct Domain(Arc<str>);

impl Domain {
    pub const MAX_LEN: usize = 253;

    pub fn child(&self, label: &str) -> Self {
        Self(if self.is_empty() { label.into() } else { format!("{label}.{self}").into() })
    }

    /// What stands before this domain in `name`, which is in lower case and has no final dot.
    pub fn labels_below<'a>(&self, name: &'a str) -> Option<&'a str> {
        if self.is_empty() { Some(name) } else { name.strip_suffix(&*self.0)?.strip_suffix('.') }
    }
}

impl FromText for Domain {
    const KIND: &'static str = "a domain name";
    const FIX: &'static str = "write it like \"cdn.example.com\", with no scheme or port, \
        and an international name in its xn-- form";

    fn from_text(text: &str) -> Option<Self> {
        if text == "." {
            return Some(Self("".into()));
        }
        let text = text.strip_suffix('.').unwrap_or(text);
        let label = |label: &str| {
            let plain = label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
            label == "*" || (plain && (1..=63).contains(&label.len()))
        };
        let valid = text.len() <= Self::MAX_LEN && text.split('.').all(label);
        valid.then(|| Self(text.to_ascii_lowercase().into()))
    }
}

macro_rules! reads_as_str {
    ($($name:ty),*) => {$(
        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

reads_as_str!(Name, Domain);

/// The names given so far to one kind of entry, each with its position.
#[derive(Default)]
pub struct Roster(HashMap<Name, usize>);

impl Roster {
    pub fn add(&mut self, name: At<Name>) -> Result<Name, Fault> {
        let position = self.0.len();
        if self.0.insert(name.value.clone(), position).is_some() {
            let fix = "give each entry a name of its own; letter case does not count";
            return Err(name.fault(format!("the name `{}` is used twice", name.value), fix));
        }
        Ok(name.value)
    }

    pub fn region(&self, name: &At<Name>) -> Result<RegionId, Fault> {
        self.0.get(&name.value).map(|&position| RegionId(position as u16)).ok_or_else(|| {
            let mut known: Vec<_> = self.0.keys().map(Name::as_str).collect();
            known.sort_unstable();
            let mut fix = format!("add a [[region]] with name = \"{}\"", name.value);
            if !known.is_empty() {
                fix = format!("{fix}, or {}", suggest(&name.value, &known));
            }
            name.fault(format!("unknown region `{}`", name.value), fix)
        })
    }
}
