//! The codes that name places.

use std::fmt;

/// The two letters of a country or a continent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Code(pub(super) [u8; 2]);

impl Code {
    /// Accepts any letter case.
    pub fn new(text: &str) -> Option<Self> {
        let letters: [u8; 2] = text.as_bytes().try_into().ok()?;
        let valid = letters.iter().all(u8::is_ascii_alphabetic);
        valid.then(|| Self(letters.map(|letter| letter.to_ascii_uppercase())))
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

/// A country, or one of its subdivisions by ISO 3166-2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Territory {
    pub country: Code,
    /// Up to three letters or digits, and then zeros.
    subdivision: [u8; 3],
}

impl Territory {
    /// `US` or `US-CA`, in any letter case.
    pub fn parse(text: &str) -> Option<Self> {
        match text.split_once('-') {
            Some((country, subdivision)) => Self::part(Code::new(country)?, subdivision),
            None => Code::new(text).map(Self::whole),
        }
    }

    pub fn whole(country: Code) -> Self {
        Self { country, subdivision: [0; 3] }
    }

    pub fn part(country: Code, code: &str) -> Option<Self> {
        let mut subdivision = [0; 3];
        subdivision.get_mut(..code.len())?.copy_from_slice(code.to_ascii_uppercase().as_bytes());
        let valid = !code.is_empty() && code.bytes().all(|byte| byte.is_ascii_alphanumeric());
        valid.then_some(Self { country, subdivision })
    }

    pub fn contains(self, other: Self) -> bool {
        self == other || self == Self::whole(other.country)
    }

    pub fn is_whole(&self) -> bool {
        self.subdivision == [0; 3]
    }
}

impl fmt::Display for Territory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let code = self.subdivision.split(|byte| *byte == 0).next().unwrap_or_default();
        let dash = if self.is_whole() { "" } else { "-" };
        write!(f, "{}{dash}{}", self.country, code.escape_ascii())
    }
}
