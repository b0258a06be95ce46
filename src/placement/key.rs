//! A key's identifier.

use std::fmt;
use std::hash::{Hash, Hasher};

use sha1::{Digest, Sha1};

/// The SHA-1 of a key.
///
/// An object's key is its service's name followed by its path and query: `static/a.png?v=2`. A DNS
/// name's key is the name in lower case without the final dot: `a7.static.cdn.example`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyId([u8; 20]);

impl KeyId {
    /// Hashes a key.
    pub fn new(key: impl AsRef<[u8]>) -> Self {
        Self::from_parts([key])
    }

    /// Hashes the key that `parts` make when joined, without joining them.
    pub fn from_parts(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut hasher = Sha1::new();
        for part in parts {
            hasher.update(part);
        }
        Self(hasher.finalize().into())
    }

    /// Takes a SHA-1 that was worked out before.
    pub const fn from_bytes(bytes: [u8; 20]) -> Self {
        Self(bytes)
    }

    /// The SHA-1 itself.
    pub const fn as_bytes(&self) -> &[u8; 20] {
        &self.0
    }

    /// The first 16 bytes, as two big-endian numbers.
    pub(crate) fn words(&self) -> [u64; 2] {
        let (words, _) = self.0.as_chunks();
        [u64::from_be_bytes(words[0]), u64::from_be_bytes(words[1])]
    }
}

impl Hash for KeyId {
    fn hash<H: Hasher>(&self, state: &mut H) {
        // It is a hash already, so a part of it will do.
        let [first, second] = self.words();
        state.write_u64(first ^ second);
    }
}

/// Forty hexadecimal digits, as `sha1sum` prints them.
impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeyId({self})")
    }
}

/// Mixes two pairs of random words into 32 random bits, with one multiplication.
#[inline]
pub(crate) fn mix(a: [u64; 2], b: [u64; 2]) -> u32 {
    let product = u128::from(a[0] ^ b[0]) * u128::from(a[1] ^ b[1]);
    (((product >> 64) as u64 ^ product as u64) >> 32) as u32
}
