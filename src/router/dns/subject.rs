//! What the rate limit counts replies by.

use super::names::ServiceName;
use super::served::Found;
use crate::zone::{End, Link, Type};

/// What makes replies alike to the rate limit. Made-up names must not each get an allowance, so
/// a wildcard, a child zone and all that is absent each count as one.
#[derive(Hash)]
pub enum Subject {
    Refusal,
    Absence,
    /// The address of a record set in the zone.
    Records(usize),
    Service(ServiceName, Type),
}

impl Subject {
    pub fn of(found: &Found<'_>, kind: Type) -> Self {
        let last = found.links.iter().rev().find_map(|link| match link {
            Link::Records(_, set) => Some(set),
            Link::Synthesized { .. } => None,
        });
        match (&found.end, last) {
            (End::Overlay(name), _) if name.role.makes(kind) => Self::Service(*name, kind),
            // Browsers ask for HTTPS with every address, so this must not count with the absent.
            (End::Overlay(name), _) => Self::Service(*name, Type::ANY),
            (End::Referral(set), _) | (_, Some(set)) => Self::Records(set.identity()),
            _ => Self::Absence,
        }
    }
}
