//! Announcements and answers as Kademlia's records.

use std::borrow::Cow;
use std::iter::{Empty, empty};
use std::sync::Arc;

use libp2p::PeerId;
use libp2p::kad::store::{Error, RecordStore, Result};
use libp2p::kad::{ProviderRecord, Record, RecordKey};

use super::outbox::{Entry, MAX_BATCH, Message};
use super::shared::Shared;
use crate::edge::directory::records::Place;
use crate::edge::directory::records::{HOLDERS_PER_KEY, NOBODY};

const ENTRY_BYTES: usize = 24;
pub const MAX_PACKET_BYTES: usize = MAX_BATCH * ENTRY_BYTES + 1152;

/// One `PUT_VALUE` announces many objects. Its key is their holder and its value their keys, or with
/// several holders, its key is zero and each object's key is followed by its holder. A publisher asks
/// the receiver to pass it on.
pub fn announcement(Message { abroad, entries, .. }: Message, sender: PeerId) -> Record {
    let first = entries.first().map_or(NOBODY, |entry| entry.holder);
    let holder = if entries.iter().all(|entry| entry.holder == first) { first } else { NOBODY };
    let mut value = Vec::new();
    for entry in entries {
        value.extend(entry.key);
        value.extend(
            (holder == NOBODY).then_some(entry.holder.0.to_be_bytes()).into_iter().flatten(),
        );
    }
    Record {
        publisher: abroad.then_some(sender),
        ..Record::new(holder.0.to_be_bytes().to_vec(), value)
    }
}

fn entries_in(record: &Record) -> Option<Vec<Entry>> {
    let holder = Place(u64::from_be_bytes(record.key.as_ref().try_into().ok()?));
    if holder != NOBODY {
        return Some(record.value.as_chunks().0.iter().map(|&key| Entry { key, holder }).collect());
    }
    let entry = |bytes: &[u8; ENTRY_BYTES]| {
        Some(Entry {
            key: *bytes.first_chunk()?,
            holder: Place(u64::from_be_bytes(*bytes.last_chunk()?)),
        })
    };
    record.value.as_chunks().0.iter().map(entry).collect()
}

/// Reads the answer to a `GET_VALUE`.
pub fn holders_in(record: &Record) -> impl Iterator<Item = Place> {
    let holders = record.value.as_chunks().0.iter().take(HOLDERS_PER_KEY);
    holders.map(|bytes| Place(u64::from_be_bytes(*bytes)))
}

/// The records, as libp2p reads and writes them. Provider records are not used, since each costs a
/// message of its own.
pub struct Store(pub Arc<Shared>);

impl RecordStore for Store {
    type RecordsIter<'a> = Empty<Cow<'a, Record>>;
    type ProvidedIter<'a> = Empty<Cow<'a, ProviderRecord>>;

    fn get(&self, key: &RecordKey) -> Option<Cow<'_, Record>> {
        let holders = self.0.records.lock().holders(key.as_ref().try_into().ok()?);
        let value: Vec<_> = holders.flat_map(|holder| holder.0.to_be_bytes()).collect();
        (!value.is_empty()).then(|| Cow::Owned(Record::new(key.clone(), value)))
    }

    fn put(&mut self, record: Record) -> Result<()> {
        for entry in entries_in(&record).ok_or(Error::ValueTooLarge)? {
            match record.publisher {
                // Its size is not known, so in a full queue it gives way to this edge's own objects.
                Some(_) => self.0.announce(entry, 0, false),
                None => self.0.records.lock().add(entry.key, entry.holder),
            }
        }
        Ok(())
    }

    fn remove(&mut self, _: &RecordKey) {}

    fn records(&self) -> Self::RecordsIter<'_> {
        empty()
    }

    fn add_provider(&mut self, _: ProviderRecord) -> Result<()> {
        Err(Error::MaxProvidedKeys)
    }

    fn providers(&self, _: &RecordKey) -> Vec<ProviderRecord> {
        Vec::new()
    }

    fn provided(&self) -> Self::ProvidedIter<'_> {
        empty()
    }

    fn remove_provider(&mut self, _: &RecordKey, _: &PeerId) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_of_one_holder_or_of_several_arrive_as_they_were_sent() {
        for holders in [&[][..], &[1, 1], &[1, 2, 1]] {
            let entries: Vec<_> = holders
                .iter()
                .map(|&it| Entry { key: [it as u8; 16], holder: Place(it) })
                .collect();
            let message = Message { to: Place(9), abroad: false, entries: entries.clone() };
            assert_eq!(entries_in(&announcement(message, PeerId::random())), Some(entries));
        }
    }
}
