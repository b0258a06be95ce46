//! Zone files, and the answers that a zone gives.

mod builder;
mod error;
mod file;
mod lexer;
mod lookup;
mod name;
mod numbers;
mod rdata;
mod types;

use std::hash::BuildHasher;
use std::path::PathBuf;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

pub use builder::Builder;
pub use error::{Error, Fault};
use error::{Position, fault};
pub use file::includes;
pub use lookup::{Answer, End, Link};
pub use name::Name;
pub use rdata::canonical;
pub use types::Type;

/// The checked, immutable records of one zone.
///
/// Names and record data lie in one buffer in wire form, so a record costs no allocation.
#[derive(Debug)]
pub struct Zone {
    origin: Name,
    names: Names,
    /// Sorted by node, then type.
    records: Vec<Record>,
    /// Where each node's records start, and last where they all end.
    starts: Vec<u32>,
    data: Vec<u8>,
    files: Vec<PathBuf>,
    warnings: Vec<Error>,
}

impl Zone {
    /// In lower case.
    pub fn origin(&self) -> &Name {
        &self.origin
    }

    /// What its files hold that may have been misread.
    pub fn warnings(&self) -> &[Error] {
        &self.warnings
    }

    /// Whether a name in lower case exists, and not by a wildcard.
    pub fn lists(&self, name: &Name) -> bool {
        self.names.find(name.wire()).is_some()
    }

    /// The records of one type at a name in lower case, whether or not a delegation hides them.
    pub fn get(&self, owner: &Name, kind: Type) -> Option<RecordSet<'_>> {
        self.set(self.names.find(owner.wire())?, kind)
    }

    /// The A and AAAA records of a name in any letter case, whether or not a delegation hides them.
    pub fn addresses(&self, host: &Name) -> impl Iterator<Item = RecordSet<'_>> + use<'_> {
        let node = self.names.find(host.to_lowercase().wire());
        [Type::A, Type::AAAA].into_iter().filter_map(move |kind| self.set(node?, kind))
    }

    pub fn soa(&self) -> RecordSet<'_> {
        self.set(APEX, Type::SOA).expect("a zone is built only with an SOA")
    }

    /// How long a resolver may remember that something does not exist (RFC 2308, section 3).
    pub fn negative_ttl(&self) -> u32 {
        let soa = self.soa();
        soa.data().filter_map(rdata::soa_minimum).fold(soa.ttl(), u32::min)
    }

    pub fn sets(&self) -> impl Iterator<Item = RecordSet<'_>> {
        (0..self.names.starts.len() as u32).flat_map(|node| self.sets_at(node))
    }

    fn sets_at(&self, node: Node) -> impl Iterator<Item = RecordSet<'_>> {
        let (start, end) = (self.starts[node as usize], self.starts[node as usize + 1]);
        self.records[start as usize..end as usize]
            .chunk_by(|a, b| a.kind == b.kind)
            .map(|records| RecordSet { zone: self, records })
    }

    fn set(&self, node: Node, kind: Type) -> Option<RecordSet<'_>> {
        self.sets_at(node).find(|set| set.kind() == kind)
    }
}

/// The records of one name and type. Never empty.
#[derive(Clone, Copy)]
pub struct RecordSet<'z> {
    zone: &'z Zone,
    records: &'z [Record],
}

impl<'z> RecordSet<'z> {
    /// In lower case.
    pub fn owner(self) -> Name {
        self.zone.names.name(self.records[0].node)
    }

    pub fn kind(self) -> Type {
        self.records[0].kind
    }

    pub fn ttl(self) -> u32 {
        self.records[0].ttl
    }

    /// Each record's data in wire form, with no name compressed.
    pub fn data(self) -> impl Iterator<Item = &'z [u8]> + Clone {
        self.records.iter().map(move |record| record.data(&self.zone.data))
    }

    /// The names that the records point to, for types such as NS, CNAME and MX.
    pub fn targets(self) -> impl Iterator<Item = Name> {
        let offset = self.kind().target_offset();
        self.data().filter_map(move |data| Name::from_wire(data.get(offset?..)?))
    }

    /// Differs between any two sets of a zone.
    pub fn identity(self) -> usize {
        self.records.as_ptr().addr()
    }

    /// An error that points at the last of these records in its file.
    pub fn error(self, cause: impl Into<String>) -> Error {
        let last = self.records.iter().map(|record| record.position).max().unwrap_or_default();
        last.error(&self.zone.files, Fault(cause.into()))
    }
}

#[derive(Clone, Copy, Debug)]
struct Record {
    node: Node,
    kind: Type,
    ttl: u32,
    offset: u32,
    length: u16,
    position: Position,
}

impl Record {
    fn data<'z>(&self, all: &'z [u8]) -> &'z [u8] {
        &all[self.offset as usize..][..self.length.into()]
    }
}

/// A name that exists: it has records, or names below it.
type Node = u32;
const APEX: Node = 0;

#[derive(Debug, Default)]
struct Names {
    bytes: Vec<u8>,
    starts: Vec<u32>,
    table: HashTable<Node>,
    hasher: RandomState,
}

impl Names {
    fn find(&self, name: &[u8]) -> Option<Node> {
        let same = |&node: &Node| wire(&self.bytes, &self.starts, node) == name;
        self.table.find(self.hasher.hash_one(name), same).copied()
    }

    fn insert(&mut self, name: &[u8]) -> Node {
        let Self { bytes, starts, table, hasher } = self;
        let node = starts.len() as Node;
        starts.push(bytes.len() as u32);
        bytes.extend_from_slice(name);
        let rehash = |&node: &Node| hasher.hash_one(wire(bytes, starts, node));
        table.insert_unique(hasher.hash_one(name), node, rehash);
        node
    }

    fn name(&self, node: Node) -> Name {
        Name::from_wire(wire(&self.bytes, &self.starts, node)).expect("only names are stored")
    }
}

fn wire<'n>(bytes: &'n [u8], starts: &[u32], node: Node) -> &'n [u8] {
    let end = starts.get(node as usize + 1).map_or(bytes.len(), |&end| end as usize);
    &bytes[starts[node as usize] as usize..end]
}

#[cfg(test)]
mod tests;
