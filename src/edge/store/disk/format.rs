//! The bytes of a segment's two files. docs/storage.md draws them.

use std::hash::Hasher;

use bytes::{Buf, BufMut, Bytes};

use crate::edge::store::entry::DigestKey;
use crate::edge::store::{Key, Part, Value};

/// The size of a file's header and of an index row. It divides a sector, so no row is torn.
pub const ROW_BYTES: usize = 64;
/// What both files start with: the name, then the format's version.
pub const HEADER: [u8; ROW_BYTES] = {
    let mut header = [0; ROW_BYTES];
    header.split_at_mut(16).0.copy_from_slice(b"WAYPOSTCACHE\0\0\0\x01");
    header
};
/// What an index row is overwritten with when its entry goes.
pub const ERASED: [u8; ROW_BYTES] = [0; ROW_BYTES];
/// Far above a slice with the largest head. It bounds what a read allocates.
pub const MAX_RECORD_BYTES: usize = 16 << 20;

const KEY_BYTES: usize = 33;
const RECORD_PREFIX: usize = 8;

/// One row of one segment's index file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot {
    pub segment: u32,
    pub row: u32,
}

/// What the index knows of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Key,
    pub slot: Slot,
    pub offset: u32,
    pub length: u32,
    /// Zeros stand for none: an `Option` would add eight bytes to every entry.
    pub digest: DigestKey,
}

impl Entry {
    pub fn digest_key(&self) -> Option<DigestKey> {
        (self.digest != DigestKey::default()).then_some(self.digest)
    }

    /// What it takes up in both files.
    pub fn bytes(&self) -> u64 {
        u64::from(self.length) + ROW_BYTES as u64
    }

    pub fn to_row(self) -> [u8; ROW_BYTES] {
        let mut row = ERASED;
        let (fields, checksum) = row.split_at_mut(ROW_BYTES - 4);
        let mut rest = &mut *fields;
        rest.put_slice(&key_bytes(&self.key));
        rest.put_u32(self.offset);
        rest.put_u32(self.length);
        rest.put_slice(&self.digest);
        checksum.copy_from_slice(&crc32fast::hash(fields).to_be_bytes());
        row
    }

    /// `None` for a row that is erased or damaged.
    pub fn from_row(row: &[u8; ROW_BYTES], slot: Slot) -> Option<Self> {
        let (mut fields, mut checksum) = row.split_at(ROW_BYTES - 4);
        if crc32fast::hash(fields) != checksum.get_u32() {
            return None;
        }
        let (mut object, mut digest) = ([0; 20], DigestKey::default());
        fields.copy_to_slice(&mut object);
        let part = match (fields.get_u8(), fields.get_u64(), fields.get_u32()) {
            (1, ..) => Part::Head,
            (2, variant, _) => Part::Variant(variant),
            (3, version, index) => Part::Slice { version, index },
            _ => return None,
        };
        let (offset, length) = (fields.get_u32(), fields.get_u32());
        fields.copy_to_slice(&mut digest);
        let entry = Self { key: Key { object, part }, slot, offset, length, digest };
        (RECORD_PREFIX..=MAX_RECORD_BYTES).contains(&(length as usize)).then_some(entry)
    }
}

/// A record on its way to a data file, in two pieces so that the body is not copied.
pub struct Record {
    pub key: Key,
    pub digest: DigestKey,
    pub front: Vec<u8>,
    pub body: Bytes,
}

impl Record {
    /// `None` for a value too large to store.
    pub fn encode(key: Key, value: &impl Value) -> Option<Self> {
        let mut front = Vec::with_capacity(512);
        front.put_bytes(0, RECORD_PREFIX);
        let body = value.encode(&mut front);
        let meta_length = (front.len() - RECORD_PREFIX) as u32;
        front[4..RECORD_PREFIX].copy_from_slice(&meta_length.to_be_bytes());
        let checksum = checksum(&key, &front[4..], &body);
        front[..4].copy_from_slice(&checksum.to_be_bytes());
        let record = Self { key, digest: value.digest_key().unwrap_or_default(), front, body };
        (record.length() <= MAX_RECORD_BYTES).then_some(record)
    }

    pub fn length(&self) -> usize {
        self.front.len() + self.body.len()
    }
}

/// The value in `record`, if these are the very bytes that were written for `key`.
pub fn decode<V: Value>(key: &Key, record: Vec<u8>) -> Option<V> {
    let record = Bytes::from(record);
    let mut rest = &record[..];
    if rest.try_get_u32().ok()? != checksum(key, rest, &[]) {
        return None;
    }
    let meta_length = rest.try_get_u32().ok()? as usize;
    let (meta, body) = rest.split_at_checked(meta_length)?;
    // A body that shares the buffer keeps all of it alive, which its weight would not show.
    let shared = body.len() / 64 > RECORD_PREFIX + meta.len();
    V::decode(meta, if shared { record.slice_ref(body) } else { Bytes::copy_from_slice(body) })
}

/// It covers the key, so that a whole record in the wrong place fails too.
fn checksum(key: &Key, front: &[u8], body: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [&key_bytes(key), front, body].into_iter().for_each(|bytes| hasher.write(bytes));
    hasher.finalize()
}

fn key_bytes(key: &Key) -> [u8; KEY_BYTES] {
    let (kind, number, index) = match key.part {
        Part::Head => (1, 0, 0),
        Part::Variant(variant) => (2, variant, 0),
        Part::Slice { version, index } => (3, version, index),
    };
    let mut bytes = [0; KEY_BYTES];
    let mut rest = &mut bytes[..];
    rest.put_slice(&key.object);
    rest.put_u8(kind);
    rest.put_u64(number);
    rest.put_u32(index);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edge::store::tests::{Blob, head};

    #[test]
    fn a_row_reads_back_unless_any_bit_changes() {
        let slot = Slot { segment: 3, row: 4 };
        for part in [Part::Head, Part::Variant(9), Part::Slice { version: u64::MAX, index: 7 }] {
            let key = Key { part, ..head(1) };
            let entry = Entry { key, slot, offset: 64, length: 99, digest: [5; 16] };
            assert_eq!(Entry::from_row(&entry.to_row(), slot), Some(entry));
            for bit in 0..ROW_BYTES * 8 {
                let mut row = entry.to_row();
                row[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(Entry::from_row(&row, slot), None);
            }
        }
        assert_eq!(Entry::from_row(&ERASED, slot), None);
    }

    #[test]
    fn a_record_reads_back_only_whole_unchanged_and_under_its_own_key() {
        let blob = Blob::new(1, 100);
        let record = Record::encode(head(1), &*blob).unwrap();
        let bytes = [&record.front[..], &record.body].concat();
        assert_eq!(decode(&head(1), bytes.clone()).as_ref(), Some(&*blob));
        assert_eq!(decode::<Blob>(&head(2), bytes.clone()), None);
        for position in 0..bytes.len() {
            assert_eq!(decode::<Blob>(&head(1), bytes[..position].to_vec()), None);
            let mut changed = bytes.clone();
            changed[position] ^= 0x10;
            assert_eq!(decode::<Blob>(&head(1), changed), None);
        }
    }
}
