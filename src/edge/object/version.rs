//! The fleet's name for one body of an object.

use std::hash::Hasher;

use http::header::{CONTENT_ENCODING, ETAG, LAST_MODIFIED};
use http::{HeaderMap, StatusCode};
use siphasher::sip::SipHasher13;

use crate::caching::conditional::has_strong_validator;
use crate::caching::vary::Variant;

/// Bytes of the same version may be joined, wherever each came from. A strong one follows from the
/// response's validator, so any edge derives it. A weak one is random, and names one transfer from
/// the origin and the copies made of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(pub u64);

impl Version {
    pub fn of(status: StatusCode, headers: &HeaderMap, variant: &Variant) -> Self {
        if status != StatusCode::OK || !has_strong_validator(headers) {
            return Self(fastrand::u64(..) & !1);
        }
        let field = |name| headers.get(name).map_or(&[][..], |value| value.as_bytes());
        // Servers behind one name often agree on the tag and not on the date.
        let validator = field(if headers.contains_key(ETAG) { ETAG } else { LAST_MODIFIED });
        let mut hasher = SipHasher13::new();
        for part in [validator, field(CONTENT_ENCODING), &variant.values] {
            hasher.write(part);
            hasher.write(b"\n");
        }
        Self(hasher.finish() | 1)
    }

    pub fn is_strong(self) -> bool {
        self.0 & 1 == 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    fn version(lines: &[&str]) -> Version {
        Version::of(StatusCode::OK, &fields(lines), &Variant::default())
    }

    #[test]
    fn two_transfers_share_a_version_only_by_a_strong_validator_and_the_same_coding() {
        let tag = "etag: \"a\"";
        assert_eq!(version(&[tag]), version(&[tag, "other: 1"]));
        assert_ne!(version(&[tag]), version(&[tag, "content-encoding: gzip"]));
        assert_ne!(version(&["etag: W/\"a\""]), version(&["etag: W/\"a\""]));
        assert!(version(&[tag]).is_strong() && !version(&[]).is_strong());
    }
}
