//! Writes a reply straight into the buffer that it is sent from.

use smallvec::SmallVec;

use super::code::Code;
use super::query::{self, Query};
use super::subnet::Subnet;
use crate::zone::{Name, Type};

/// Fits any IPv6 path without fragments.
pub const MAX_UDP_SIZE: u16 = 1232;
pub const CLASS_IN: u16 = 1;

const HEADER: usize = 12;
const BARE_OPT: usize = 11;
const POINTER: u16 = 0xC000;
/// Bounds the search that each name costs. Later names are still compressed against these.
const MAX_SUFFIXES: usize = 32;

#[derive(Clone, Copy)]
pub enum Section {
    Answer,
    Authority,
    Additional,
}

/// A record set did not fit, and nothing of it was written.
pub struct Full;

/// The options of a reply that are not an echo.
#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub cookie: Option<&'a [u8]>,
    pub nsid: Option<&'a [u8]>,
}

pub struct Reply<'a> {
    pub authoritative: bool,
    /// The length of the client subnet for which the answer holds.
    pub scope: u8,
    pub compact_ok: bool,
    query: &'a Query<'a>,
    options: [(u16, Option<&'a [u8]>); 3],
    out: &'a mut Vec<u8>,
    /// What the sections may fill, so that the OPT record always fits after them.
    room: usize,
    question_end: usize,
    counts: [u16; 3],
    truncated: bool,
    /// Names that later ones can point to.
    suffixes: SmallVec<[Suffix; MAX_SUFFIXES]>,
}

#[derive(Clone, Copy)]
struct Suffix {
    offset: u16,
    length: u8,
}

impl<'a> Reply<'a> {
    /// Starts a reply of at most `size` bytes in `out`. The question and options fit any size.
    pub fn new(query: &'a Query, options: Options<'a>, size: u16, out: &'a mut Vec<u8>) -> Self {
        out.clear();
        out.extend_from_slice(&[0; HEADER]);
        if let Some(question) = &query.question {
            out.extend_from_slice(question.name.wire());
            put_words(out, [question.kind.0, question.class]);
        }
        let subnet = query.edns.as_ref().and_then(|edns| Some(edns.subnet?.option));
        let options = [
            (query::NSID, options.nsid),
            (query::COOKIE, options.cookie),
            (query::CLIENT_SUBNET, subnet),
        ];
        let option_bytes = options.iter().filter_map(|(_, data)| Some(4 + (*data)?.len()));
        let opt = query.edns.as_ref().map_or(0, |_| BARE_OPT + option_bytes.sum::<usize>());
        Self {
            authoritative: false,
            scope: 0,
            compact_ok: false,
            query,
            options,
            room: usize::from(size) - opt,
            question_end: out.len(),
            out,
            counts: [0; 3],
            truncated: false,
            suffixes: SmallVec::new(),
        }
    }

    /// Adds a whole record set or nothing. Sections must be written in their order.
    pub fn add(
        &mut self,
        section: Section,
        (owner, kind, ttl): (&Name, Type, u32),
        records: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<(), Full> {
        let (start, mut count) = (self.out.len(), 0);
        for data in records {
            if self.record(owner, kind, ttl, data.as_ref()).is_err() {
                self.out.truncate(start);
                self.suffixes.retain(|suffix| usize::from(suffix.offset) < start);
                return Err(Full);
            }
            count += 1;
        }
        self.counts[section as usize] += count;
        Ok(())
    }

    /// Drops every record, so that no resolver can take a part of the answer for the whole.
    pub fn truncate(&mut self) {
        self.clear();
        self.truncated = true;
    }

    pub fn clear(&mut self) {
        self.out.truncate(self.question_end);
        self.counts = [0; 3];
    }

    pub fn finish(mut self, code: Code) {
        let Query { header, question, edns, .. } = self.query;
        if let Some(edns) = edns {
            self.opt(code, edns.dnssec_ok);
        }
        let flags = 1 << 15
            | u16::from(u8::from(header.op_code)) << 11
            | u16::from(self.authoritative) << 10
            | u16::from(self.truncated) << 9
            | u16::from(header.recursion_desired) << 8
            | u16::from(header.checking_disabled) << 4
            | code as u16 & 0xF;
        let [answers, authorities, additionals] = self.counts;
        let words =
            [header.id, flags, question.is_some().into(), answers, authorities, additionals];
        self.out[..HEADER].copy_from_slice(words.map(u16::to_be_bytes).as_flattened());
    }

    fn opt(&mut self, code: Code, dnssec_ok: bool) {
        let flags = if dnssec_ok { query::DNSSEC_OK } else { 0 }
            | if self.compact_ok { query::COMPACT_OK } else { 0 };
        self.out.push(0);
        put_words(self.out, [Type::OPT.0, MAX_UDP_SIZE, (code as u16 >> 4) << 8, flags, 0]);
        let start = self.out.len();
        for (option, data) in self.options {
            let Some(data) = data else { continue };
            put_words(self.out, [option, data.len() as u16]);
            let at = self.out.len();
            self.out.extend_from_slice(data);
            if option == query::CLIENT_SUBNET {
                self.out[at + Subnet::SCOPE_AT] = self.scope;
            }
        }
        self.put_length_before(start);
        self.counts[Section::Additional as usize] += 1;
    }

    fn record(&mut self, owner: &Name, kind: Type, ttl: u32, data: &[u8]) -> Result<(), Full> {
        match &self.query.question {
            Some(question) if question.name == *owner && *owner != Name::ROOT => {
                put_words(self.out, [POINTER | HEADER as u16]);
            }
            _ => self.name(owner),
        }
        put_words(self.out, [kind.0, CLASS_IN, (ttl >> 16) as u16, ttl as u16, 0]);
        let start = self.out.len();
        // Only the types of RFC 1035 may have their names compressed (RFC 3597, section 4).
        let (before, names) = match kind {
            Type::NS | Type::CNAME | Type::PTR => (0, 1),
            Type::MX => (2, 1),
            Type::SOA => (0, 2),
            _ => (0, 0),
        };
        let (before, mut rest) = data.split_at(before);
        self.out.extend_from_slice(before);
        for _ in 0..names {
            let Some(name) = Name::from_wire(rest) else { break };
            self.name(&name);
            rest = &rest[name.wire().len()..];
        }
        if self.out.len() + rest.len() > self.room {
            return Err(Full);
        }
        self.out.extend_from_slice(rest);
        self.put_length_before(start);
        Ok(())
    }

    fn name(&mut self, name: &Name) {
        if let (true, Some(question)) = (self.suffixes.is_empty(), &self.query.question) {
            for suffix in question.name.suffixes() {
                self.remember(suffix, HEADER + question.name.wire().len() - suffix.len());
            }
        }
        // The suffixes of this name are not whole until it ends, and are too long to match anyway.
        for suffix in name.suffixes() {
            if let Some(known) = self.suffixes.iter().find(|known| self.spells(**known, suffix)) {
                return put_words(self.out, [POINTER | known.offset]);
            }
            self.remember(suffix, self.out.len());
            self.out.extend_from_slice(&suffix[..=usize::from(suffix[0])]);
        }
    }

    fn remember(&mut self, suffix: &[u8], offset: usize) {
        if suffix.len() > 1 && offset <= usize::from(!POINTER) && self.suffixes.len() < MAX_SUFFIXES
        {
            self.suffixes.push(Suffix { offset: offset as u16, length: suffix.len() as u8 });
        }
    }

    fn spells(&self, known: Suffix, mut name: &[u8]) -> bool {
        if usize::from(known.length) != name.len() {
            return false;
        }
        let mut at = usize::from(known.offset);
        while let &[length @ 1..=63, ..] = name {
            if self.out[at] >= 0xC0 {
                at = usize::from(u16::from_be_bytes([self.out[at], self.out[at + 1]]) & !POINTER);
            }
            let (label, rest) = name.split_at(1 + usize::from(length));
            if !self.out.get(at..at + label.len()).is_some_and(|l| l.eq_ignore_ascii_case(label)) {
                return false;
            }
            (at, name) = (at + label.len(), rest);
        }
        true
    }

    fn put_length_before(&mut self, start: usize) {
        let length = (self.out.len() - start) as u16;
        self.out[start - 2..start].copy_from_slice(&length.to_be_bytes());
    }
}

fn put_words<const N: usize>(out: &mut Vec<u8>, words: [u16; N]) {
    out.extend_from_slice(words.map(u16::to_be_bytes).as_flattened());
}
