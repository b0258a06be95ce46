//! Puts one zone's record sets in a reply, with their signatures and proofs if the query wants them.

use super::dnssec::{Charge, OverBudget, Signer, denial};
use super::reply::{Full, Reply, Section};
use super::served::Served;
use crate::zone::{Name, RecordSet, Type};

/// The most that resolvers keep the zone's keys, which sets the pace of a rollover.
pub const KEY_TTL: u32 = 3600;
pub const KEY_TYPES: [Type; 3] = [Type::DNSKEY, Type::CDS, Type::CDNSKEY];

pub struct Writer<'a, 'r> {
    pub reply: &'a mut Reply<'r>,
    pub served: &'a Served,
    /// The owner of the SOA.
    pub origin: &'a Name,
    pub signing: Option<Signing<'a>>,
}

#[derive(Clone, Copy)]
pub struct Signing<'a> {
    pub signer: &'a Signer,
    /// Unix seconds.
    pub now: u32,
    /// For names that the zone does not list.
    pub charge: Charge,
}

#[derive(PartialEq)]
pub enum Unwritten {
    Full,
    OverBudget,
}

pub type Written = Result<(), Unwritten>;

impl From<Full> for Unwritten {
    fn from(Full: Full) -> Self {
        Self::Full
    }
}

impl Writer<'_, '_> {
    #[inline]
    pub fn add(
        &mut self,
        section: Section,
        head: (&Name, Type, u32),
        records: impl IntoIterator<Item = impl AsRef<[u8]>> + Clone,
    ) -> Written {
        self.reply.add(section, head, records.clone())?;
        let Some(Signing { signer, now, charge }) = self.signing else { return Ok(()) };
        let charge =
            if self.served.lists(&head.0.to_lowercase()) { Charge::Listed } else { charge };
        let signatures = signer
            .sign(self.origin, head, records.into_iter(), now, charge)
            .map_err(|OverBudget| Unwritten::OverBudget)?;
        Ok(self.reply.add(section, (head.0, Type::RRSIG, head.2), signatures)?)
    }

    pub fn set(&mut self, section: Section, owner: &Name, set: RecordSet<'_>) -> Written {
        self.add(section, (owner, set.kind(), set.ttl()), set.data())
    }

    /// For what is another zone's, and so is never signed.
    pub fn glue(&mut self, section: Section, owner: &Name, set: RecordSet<'_>) -> Result<(), Full> {
        self.reply.add(section, (owner, set.kind(), set.ttl()), set.data())
    }

    /// Says that `name` has no record of `kind`, or without one that there is no such name.
    pub fn absence(&mut self, name: &Name, kind: Option<Type>, max_ttl: u32) -> Written {
        let zone = &self.served.zone;
        let ttl = zone.negative_ttl().min(max_ttl);
        self.add(Section::Authority, (self.origin, Type::SOA, ttl), zone.soa().data())?;
        self.nsec(Section::Authority, name, kind, ttl)
    }

    pub fn nsec(
        &mut self,
        section: Section,
        name: &Name,
        lacking: Option<Type>,
        ttl: u32,
    ) -> Written {
        if self.signing.is_none() {
            return Ok(());
        }
        let owner = name.to_lowercase();
        let mut types = lacking.map_or(vec![Type::NXNAME], |_| self.served.types_of(&owner));
        types.extend(KEY_TYPES.into_iter().filter(|_| owner == *self.origin));
        types.retain(|&kind| Some(kind) != lacking);
        self.add(section, (name, Type::NSEC, ttl), [&denial::nsec(&owner, self.origin, types)])
    }
}
