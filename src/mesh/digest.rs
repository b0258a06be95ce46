//! A Bloom filter, laid out as version 5 of Squid's Cache Digest.

use bytes::{Buf, BufMut, Bytes};
use md5::{Digest as _, Md5};

const VERSION: u16 = 5;
/// The oldest version whose readers understand this one.
const REQUIRED_VERSION: u16 = 3;
const HASHES: u8 = 4;
pub const HEADER_BYTES: usize = 128;
/// Beyond it, objects get fewer bits each: 26 million fit at the default of 20.
const MAX_MASK_BYTES: usize = 64 << 20;
pub const MAX_BYTES: usize = HEADER_BYTES + MAX_MASK_BYTES;
/// A few kilobytes, which spare a small cache nearly all false hits.
const MIN_CAPACITY: usize = 4096;
/// Squid's number for the method.
const GET: u8 = 1;

/// Where Squid serves its digest, and looks for ours.
pub const SQUID_PATH: &str = "/squid-internal-periodic/store_digest";

pub type DigestKey = [u8; 16];

/// Names an object by the parts of its URL, as Squid does.
pub fn key_of(url: &[&str]) -> DigestKey {
    url.iter().fold(Md5::new_with_prefix([GET]), Md5::chain_update).finalize().into()
}

/// A header and a mask that is not empty.
#[derive(Clone)]
pub struct Digest(Bytes);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("its digest needs a reader of version {0}; upgrade this edge")]
    TooNew(u16),
    #[error("what it sent is not a whole cache digest")]
    Malformed,
}

impl Digest {
    pub fn build(keys: &[DigestKey], bits_per_entry: u8) -> Self {
        let capacity = keys.len().clamp(MIN_CAPACITY, MAX_MASK_BYTES * 8);
        let bits_per_entry = usize::from(bits_per_entry).min(MAX_MASK_BYTES * 8 / capacity);
        let mask_bytes = (capacity * bits_per_entry).div_ceil(8);

        let mut bytes = Vec::with_capacity(HEADER_BYTES + mask_bytes);
        bytes.put_u16(VERSION);
        bytes.put_u16(REQUIRED_VERSION);
        let (count, deletions) = (keys.len().min(capacity), 0);
        [capacity, count, deletions, mask_bytes].iter().for_each(|&n| bytes.put_i32(n as i32));
        bytes.put_slice(&[bits_per_entry as u8, HASHES]);
        bytes.resize(HEADER_BYTES + mask_bytes, 0);
        for (byte, bit) in keys.iter().flat_map(|key| places(key, mask_bytes)) {
            bytes[HEADER_BYTES + byte] |= bit;
        }
        Self(bytes.into())
    }

    pub fn parse(bytes: Bytes) -> Result<Self, Unreadable> {
        let (mut header, mask) =
            bytes.split_at_checked(HEADER_BYTES).ok_or(Unreadable::Malformed)?;
        let (version, required) = (header.get_u16(), header.get_u16());
        if required > VERSION {
            return Err(Unreadable::TooNew(required));
        }
        let [_capacity, _count, _deletions, mask_bytes] = [(); 4].map(|()| header.get_i32());
        let (_bits_per_entry, hashes) = (header.get_u8(), header.get_u8());
        let is_whole = !mask.is_empty() && usize::try_from(mask_bytes) == Ok(mask.len());
        let is_known = version >= REQUIRED_VERSION && hashes == HASHES;
        if is_whole && is_known { Ok(Self(bytes)) } else { Err(Unreadable::Malformed) }
    }

    pub fn may_hold(&self, key: &DigestKey) -> bool {
        let mask = &self.0[HEADER_BYTES..];
        places(key, mask.len()).all(|(byte, bit)| mask[byte] & bit != 0)
    }

    pub fn bytes(&self) -> &Bytes {
        &self.0
    }
}

/// The byte and the bit for each quarter of `key`.
fn places(key: &DigestKey, mask_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    key.as_chunks().0.iter().map(move |quarter| {
        let position = u32::from_be_bytes(*quarter) as usize % (mask_bytes * 8);
        (position / 8, 1 << (position % 8))
    })
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    fn random_keys(seed: u64, count: usize) -> Vec<DigestKey> {
        let mut rng = fastrand::Rng::with_seed(seed);
        (0..count).map(|_| rng.u128(..).to_le_bytes()).collect()
    }

    #[test]
    fn a_key_is_the_md5_of_the_method_and_the_url() {
        // printf '\001http://www.w3.org/' | md5sum
        assert_eq!(
            HEXLOWER.encode(&key_of(&["http://www.w3.org", "/"])),
            "e06a56257d8879d9e968e83f2ded3df7"
        );
    }

    #[test]
    fn the_header_and_the_mask_are_where_squid_looks_for_them() {
        let key = [0, 0, 0, 0, 0, 0, 0, 9, 0, 0, 1, 7, 0, 0, 0x50, 2];
        let digest = Digest::build(&[key], 5);
        let (header, mask) = digest.bytes().split_at(128);
        let fields = "0005 0003 00001000 00000001 00000000 00000a00 05 04".replace(' ', "");
        assert_eq!(HEXLOWER.encode(header), format!("{fields:0<256}"));
        let set: Vec<_> = mask.iter().copied().enumerate().filter(|(_, byte)| *byte != 0).collect();
        assert_eq!((mask.len(), set), (2560, vec![(0, 0b101), (1, 0b10), (32, 0x80)]));
    }

    #[test]
    fn every_key_is_found_and_about_one_stranger_in_a_thousand() {
        let keys = random_keys(1, 20_000);
        let digest = Digest::parse(Digest::build(&keys, 20).0).unwrap();
        assert!(keys.iter().all(|key| digest.may_hold(key)));
        let false_hits = random_keys(2, 100_000).iter().filter(|key| digest.may_hold(key)).count();
        assert!((70..150).contains(&false_hits), "{false_hits}");
    }

    #[test]
    fn a_cut_or_newer_digest_is_refused() {
        let whole = Digest::build(&[], 20).0;
        for length in [0, 127, 128, whole.len() - 1] {
            assert_eq!(Digest::parse(whole.slice(..length)).err(), Some(Unreadable::Malformed));
        }
        let mut newer = whole.to_vec();
        newer[..4].copy_from_slice(&[0, 7, 0, 6]);
        assert_eq!(Digest::parse(newer.into()).err(), Some(Unreadable::TooNew(6)));
    }
}
