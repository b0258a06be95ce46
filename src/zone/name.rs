//! Domain names in wire form, held without an allocation.

use std::fmt;

use super::lexer::{Escaped, shown, unescape};
use super::{Fault, fault};

const MAX_NAME: usize = 255;
const MAX_LABEL: usize = 63;

/// An absolute name. It keeps its letter case, and compares byte for byte.
#[derive(Clone)]
pub struct Name {
    bytes: [u8; MAX_NAME],
    length: u8,
}

impl Name {
    pub const ROOT: Self = Self { bytes: [0; MAX_NAME], length: 1 };

    /// Reads a name as zone files write it: relative to `origin` unless it ends in a dot.
    pub fn parse(text: &[u8], origin: &Self) -> Result<Self, Fault> {
        match text {
            b"@" => return Ok(origin.clone()),
            b"." => return Ok(Self::ROOT),
            _ => {}
        }
        let bad = |why| fault!("the name `{}` {why}", shown(text));
        let too_long = || bad("is longer than 255 bytes with its origin");
        let mut name = Self::ROOT;
        let (mut label, mut end) = (0, 1);
        for byte in unescape(text) {
            match byte? {
                Escaped::Plain(b'.') if end == label + 1 => return Err(bad("has an empty label")),
                Escaped::Plain(b'.') => label = end,
                _ if end - label > MAX_LABEL => return Err(bad("has a label over 63 bytes")),
                byte => {
                    *name.bytes.get_mut(end).ok_or_else(too_long)? = byte.value();
                    name.bytes[label] += 1;
                }
            }
            end += 1;
        }
        if text.is_empty() {
            return Err(bad("is empty"));
        }
        let joined = match end == label + 1 {
            true => Self::join(&name.bytes[..label], &[0]),
            false => Self::join(&name.bytes[..end], origin.wire()),
        };
        joined.ok_or_else(too_long)
    }

    /// The uncompressed name that `bytes` starts with.
    pub fn from_wire(bytes: &[u8]) -> Option<Self> {
        let mut end = 0;
        loop {
            match usize::from(*bytes.get(end)?) {
                0 => return Self::join(&[], &bytes[..=end]),
                length @ 1..=MAX_LABEL => end += 1 + length,
                _ => return None,
            }
        }
    }

    /// `None` if the label or the name would be too long.
    pub fn child(&self, label: &[u8]) -> Option<Self> {
        let length = u8::try_from(label.len()).ok().filter(|length| (1..=63).contains(length))?;
        Self::join(&[&[length], label].concat(), self.wire())
    }

    /// Replaces the ancestor `old` with `new`, as a DNAME does. `None` if that is too long.
    pub fn moved(&self, old: &Self, new: &Self) -> Option<Self> {
        Self::join(self.above(old)?, new.wire())
    }

    /// The labels before `ancestor`, in wire form. `None` if the name is not within it.
    pub fn above(&self, ancestor: &Self) -> Option<&[u8]> {
        let suffix = self.suffixes().find(|suffix| suffix.len() <= ancestor.wire().len())?;
        let within = suffix.eq_ignore_ascii_case(ancestor.wire());
        within.then(|| &self.wire()[..self.wire().len() - suffix.len()])
    }

    pub fn is_within(&self, ancestor: &Self) -> bool {
        self.above(ancestor).is_some()
    }

    pub fn wire(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }

    /// The name, its parent, and so on to the root, in wire form.
    pub fn suffixes(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::successors(Some(self.wire()), |name| match name[0] {
            0 => None,
            length => Some(&name[1 + usize::from(length)..]),
        })
    }

    pub fn labels(&self) -> impl Iterator<Item = &[u8]> {
        self.suffixes().filter(|name| name[0] > 0).map(|name| &name[1..=usize::from(name[0])])
    }

    /// No length byte is high enough to pass for a letter.
    pub fn to_lowercase(&self) -> Self {
        let mut lower = self.clone();
        lower.bytes[..self.length.into()].make_ascii_lowercase();
        lower
    }

    fn join(labels: &[u8], parent: &[u8]) -> Option<Self> {
        let mut name = Self::ROOT;
        name.length = u8::try_from(labels.len() + parent.len()).ok()?;
        name.bytes[..labels.len()].copy_from_slice(labels);
        name.bytes[labels.len()..name.length.into()].copy_from_slice(parent);
        Some(name)
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.wire() == other.wire()
    }
}

impl Eq for Name {}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.length == 1 {
            return f.write_str(".");
        }
        for label in self.labels() {
            for &byte in label {
                match byte {
                    b'.' | b'\\' | b'"' | b';' | b'(' | b')' | b'@' | b'$' => {
                        write!(f, "\\{}", char::from(byte))?;
                    }
                    b'!'..=b'~' => write!(f, "{}", char::from(byte))?,
                    _ => write!(f, "\\{byte:03}")?,
                }
            }
            f.write_str(".")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
