//! Chord's circle of 2^160 identifiers.

use data_encoding::BASE64_NOPAD;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::edge::directory::records::Place;
use crate::placement::KeyId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id([u8; 20]);

impl Id {
    pub const BITS: u8 = 160;

    /// The SHA-1 of an edge's name, or of an object's digest key.
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(*KeyId::new(bytes).as_bytes())
    }

    pub fn place(self) -> Place {
        Place(KeyId::from_bytes(self.0).words()[0])
    }

    /// The identifier 2^`power` further on.
    pub fn plus_two_to(mut self, power: u8) -> Self {
        let mut carry = 1u16 << (power % 8);
        for byte in self.0.iter_mut().rev().skip(usize::from(power / 8)) {
            let [high, low] = (u16::from(*byte) + carry).to_be_bytes();
            (*byte, carry) = (low, high.into());
        }
        self
    }

    /// Whether it comes after `from` and before `to`. From a point to itself is the whole circle.
    pub fn is_between(self, from: Self, to: Self) -> bool {
        if from < to { from < self && self < to } else { from < self || self < to }
    }

    /// The same, but it may be `to`.
    pub fn is_up_to(self, from: Self, to: Self) -> bool {
        self == to || self.is_between(from, to)
    }

    /// Sorts identifiers as they come after `start`, which is the last.
    pub fn after(self, start: Self) -> (bool, Self) {
        (self <= start, self)
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_NOPAD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = BASE64_NOPAD
            .decode(String::deserialize(deserializer)?.as_bytes())
            .map_err(D::Error::custom)?;
        bytes.try_into().map(Self).map_err(|_| D::Error::custom("not 160 bits"))
    }
}
