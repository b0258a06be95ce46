//! Collects records, and checks that together they make a zone.

use std::cmp::Ordering;
use std::path::{Path, PathBuf};

use super::lexer::Lexer;
use super::{
    APEX, Error, Fault, Name, Names, Node, Position, Record, RecordSet, Type, Zone, fault, rdata,
};

pub(super) const MAX_RECORDS: usize = 20_000_000;
/// Of names and data together. It keeps offsets within 32 bits.
const MAX_BYTES: usize = 2 << 30;
/// A set must fit one TCP message, with room for the question and the OPT record.
const MAX_SET_BYTES: usize = 65_000;
/// A compressed owner, and the type, class, TTL and length.
const RECORD_OVERHEAD: usize = 12;

const MAX_WARNINGS: usize = 20;

/// A zone in the making.
pub struct Builder {
    origin: Name,
    names: Names,
    records: Vec<Record>,
    data: Vec<u8>,
    pub(super) files: Vec<PathBuf>,
    pub(super) warnings: Vec<Error>,
}

impl Builder {
    /// Errors that belong to no line name `source`.
    pub fn new(origin: &Name, source: &Path) -> Self {
        let origin = origin.to_lowercase();
        let mut names = Names::default();
        names.insert(origin.wire());
        Self {
            origin,
            names,
            records: Vec::new(),
            data: Vec::new(),
            files: vec![source.into()],
            warnings: Vec::new(),
        }
    }

    /// Adds a record that no file holds. `data` is written as in a zone file.
    pub fn add(&mut self, owner: &Name, ttl: u32, kind: Type, data: &str) -> Result<(), Error> {
        let (mut tokens, mut wire) = (Vec::new(), Vec::new());
        let position = Position::default();
        Lexer::new(data.as_bytes())
            .entry(&mut tokens)
            .and_then(|_| rdata::parse(kind, &tokens, &self.origin, &mut wire))
            .and_then(|()| self.push(owner, ttl, kind, &wire, position))
            .map_err(|fault| position.error(&self.files, fault))
    }

    /// The same, with `data` in wire form.
    pub fn add_wire(
        &mut self,
        owner: &Name,
        ttl: u32,
        kind: Type,
        data: &[u8],
    ) -> Result<(), Error> {
        self.push(owner, ttl, kind, data, Position::default())
            .map_err(|fault| Position::default().error(&self.files, fault))
    }

    /// Makes a name within the zone exist, though it may have no record.
    pub fn add_name(&mut self, name: &Name) {
        self.node(&name.to_lowercase());
    }

    /// Whether a name in lower case has a record of one of these types. It looks at every record.
    pub fn has(&self, owner: &Name, kinds: &[Type]) -> bool {
        self.names.find(owner.wire()).is_some_and(|node| {
            self.records.iter().any(|it| it.node == node && kinds.contains(&it.kind))
        })
    }

    pub(super) fn warn(&mut self, at: Position, fault: Fault) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(at.error(&self.files, fault));
        }
    }

    pub fn finish(self) -> Result<Zone, Error> {
        let Self { origin, mut names, mut records, mut data, files, warnings } = self;
        // Stable, so that each set is still in the order of the file.
        records.sort_by_key(|record| (record.node, record.kind));
        for set in records.chunk_by_mut(|a, b| (a.node, a.kind) == (b.node, b.kind)) {
            // As in BIND, a set that is taken up again further down gets the later TTL.
            let ttl = set[set.len() - 1].ttl;
            set.iter_mut().for_each(|record| record.ttl = ttl);
            set.sort_by(|a, b| compare(a, b, &data));
        }
        records
            .dedup_by(|a, b| (a.node, a.kind) == (b.node, b.kind) && compare(a, b, &data).is_eq());

        let mut starts = vec![0; names.starts.len() + 1];
        records.iter().for_each(|record| starts[record.node as usize + 1] += 1);
        (1..starts.len()).for_each(|node| starts[node] += starts[node - 1]);

        records.shrink_to_fit();
        data.shrink_to_fit();
        names.bytes.shrink_to_fit();
        let zone = Zone { origin, names, records, starts, data, files, warnings };
        zone.sets().try_for_each(|set| check(&zone, set))?;
        for (kind, example) in [(Type::SOA, "ns1 hostmaster 1 2h 15m 2w 1m"), (Type::NS, "ns1")] {
            if zone.set(APEX, kind).is_none() {
                let origin = &zone.origin;
                let fault = fault!(
                    "{origin} has no {kind} record; add one such as `@ 1h IN {kind} {example}`"
                );
                return Err(Position::default().error(&zone.files, fault));
            }
        }
        Ok(zone)
    }

    pub(super) fn push(
        &mut self,
        owner: &Name,
        ttl: u32,
        kind: Type,
        data: &[u8],
        position: Position,
    ) -> Result<(), Fault> {
        let origin = &self.origin;
        if !owner.is_within(origin) {
            return Err(fault!(
                "{owner} is outside the zone {origin}; remove the record, or check `$ORIGIN` and \
                 the name's final dot"
            ));
        }
        if self.records.len() == MAX_RECORDS || self.data.len() + self.names.bytes.len() > MAX_BYTES
        {
            return Err(fault!(
                "the zone is past the limit of {MAX_RECORDS} records or 2 GiB; delegate a part of it"
            ));
        }
        let length = u16::try_from(data.len())
            .map_err(|_| fault!("the record's data is over 65535 bytes; shorten it"))?;
        let node = self.node(&owner.to_lowercase());
        let offset = self.data.len() as u32;
        self.data.extend_from_slice(data);
        self.records.push(Record { node, kind, ttl, offset, length, position });
        Ok(())
    }

    /// Also makes the names between this one and the origin, which exist from now on.
    fn node(&mut self, owner: &Name) -> Node {
        self.names.find(owner.wire()).unwrap_or_else(|| {
            for ancestor in owner.suffixes().skip(1) {
                if self.names.find(ancestor).is_some() {
                    break;
                }
                self.names.insert(ancestor);
            }
            self.names.insert(owner.wire())
        })
    }
}

/// Orders the data of two records of one type. The letter case of a target makes no difference.
fn compare(a: &Record, b: &Record, data: &[u8]) -> Ordering {
    let target = a.kind.target_offset().unwrap_or(usize::MAX);
    let folded = |record: &Record| {
        let bytes = record.data(data).iter().enumerate();
        bytes.map(move |(at, byte)| if at < target { *byte } else { byte.to_ascii_lowercase() })
    };
    folded(a).cmp(folded(b))
}

fn check(zone: &Zone, set: RecordSet<'_>) -> Result<(), Error> {
    let (kind, node) = (set.kind(), set.records[0].node);
    let refuse = |cause: &str| Err(set.error(format!("{} {cause}", set.owner())));
    if set.data().map(|data| data.len() + RECORD_OVERHEAD).sum::<usize>() > MAX_SET_BYTES {
        return refuse(&format!(
            "has more {kind} data than the {MAX_SET_BYTES} bytes that fit an answer; spread it \
             over several names"
        ));
    }
    match kind {
        Type::SOA
            if node != APEX
                && zone.origin.moved(&Name::ROOT, &zone.origin) == Some(set.owner()) =>
        {
            refuse(&format!(
                "has an SOA record, because its name lacks the final dot, as in Cloudflare's exports; write `{}`",
                zone.origin
            ))
        }
        Type::SOA if node != APEX => refuse(&format!(
            "has an SOA record, which belongs only at the top of the zone, {}; check that `zone` \
             and the file agree",
            zone.origin
        )),
        Type::SOA | Type::CNAME | Type::DNAME if set.records.len() > 1 => {
            refuse(&format!("has more than one {kind} record; keep one"))
        }
        Type::NS if node != APEX && set.owner().labels().next() == Some(b"*") => {
            refuse("is a wildcard, which cannot be delegated; name each child zone")
        }
        Type::CNAME => {
            let allowed = [Type::CNAME, Type::RRSIG, Type::NSEC, Type::KEY];
            let Some(other) = zone.sets_at(node).find(|set| !allowed.contains(&set.kind())) else {
                return Ok(());
            };
            let later = [set, other].into_iter().max_by_key(|set| set.records[0].position);
            Err(later.unwrap_or(set).error(format!(
                "{} has a CNAME beside other data ({}); a CNAME must be its name's only record, \
                 so remove one of them",
                set.owner(),
                other.kind()
            )))
        }
        _ => Ok(()),
    }
}
