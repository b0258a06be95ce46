//! Measuring load: what an edge counts, and the arithmetic of rates.

mod gauge;
mod limits;
mod rate;
mod tally;

use std::iter::Sum;
use std::ops::{Add, AddAssign, Mul, Sub};

use serde::{Deserialize, Serialize};

pub use gauge::{Gauge, Usage};
pub use limits::Limits;
pub use rate::{Rate, Window};
pub use tally::Tally;

use super::KeyId;

/// What a router chose the edge by, and so what it would have to move to move the request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Steered {
    /// A DNS name.
    Name(#[serde(with = "hex")] KeyId),
    /// An object, by a redirect.
    Object(#[serde(with = "hex")] KeyId),
}

impl Steered {
    pub fn key(self) -> KeyId {
        let (Self::Name(key) | Self::Object(key)) = self;
        key
    }
}

/// Requests and bytes a second.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    pub requests: f64,
    pub bytes: f64,
}

impl Traffic {
    /// Bytes a request. The floor is for downloads that go on after requests have stopped.
    pub fn size(self) -> f64 {
        self.bytes / self.requests.max(0.5)
    }

    /// The lower of each.
    pub fn min(self, other: Self) -> Self {
        Self { requests: self.requests.min(other.requests), bytes: self.bytes.min(other.bytes) }
    }

    /// Moves `weight` of the way to `sample`.
    pub fn blend(&mut self, sample: Self, weight: f64) {
        *self = *self * (1.0 - weight) + sample * weight;
    }
}

impl Add for Traffic {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { requests: self.requests + other.requests, bytes: self.bytes + other.bytes }
    }
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// Stops at zero.
impl Sub for Traffic {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            requests: (self.requests - other.requests).max(0.0),
            bytes: (self.bytes - other.bytes).max(0.0),
        }
    }
}

impl Mul<f64> for Traffic {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { requests: self.requests * factor, bytes: self.bytes * factor }
    }
}

impl Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), Add::add)
    }
}

/// The weight of the last `elapsed` seconds in an average that remembers `memory` seconds.
pub fn weight(elapsed: f64, memory: f64) -> f64 {
    -(-elapsed / memory).exp_m1()
}

/// A `KeyId` as `sha1sum` prints it. Serde stays out of the library's public types.
pub mod hex {
    use data_encoding::HEXLOWER;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::KeyId;

    pub fn serialize<S: Serializer>(key: &KeyId, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&HEXLOWER.encode(key.as_bytes()))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<KeyId, D::Error> {
        let bytes = HEXLOWER.decode(String::deserialize(input)?.as_bytes()).ok();
        let bytes = bytes.and_then(|bytes| bytes.try_into().ok());
        bytes.map(KeyId::from_bytes).ok_or_else(|| Error::custom("expected 40 hexadecimal digits"))
    }
}
