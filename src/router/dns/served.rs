//! One zone that the routers serve: static records, and the services' names among them.

use smallvec::SmallVec;

use super::names::{Names, Role, ServiceName};
use crate::zone::{Answer, End, Name, Type, Zone};

pub type Found<'z> = Answer<'z, ServiceName>;

pub struct Served {
    pub zone: Zone,
    pub names: Names,
}

impl Served {
    /// `name` is in lower case.
    pub fn made(&self, name: &Name) -> Option<ServiceName> {
        self.names
            .find(name, self.zone.origin())
            .or_else(|| self.names.placed.get(name.wire()).copied())
    }

    /// `name` is within the zone.
    pub fn lookup(&self, name: &Name, kind: Type) -> Found<'_> {
        let made = |name: &Name| {
            self.made(name)
                .filter(|it| it.role != Role::Hostname || it.role.makes(kind) || kind == Type::ANY)
        };
        // Nearly every query is for one of these, and no record that could hide one is let in.
        match made(&name.to_lowercase()) {
            Some(found) => {
                Answer { links: SmallVec::new(), name: name.clone(), end: End::Overlay(found) }
            }
            None => self.zone.lookup(name, kind, made),
        }
    }

    /// Whether a name in lower case is one of a bounded number, and not one that anybody can make up.
    pub fn lists(&self, name: &Name) -> bool {
        self.made(name).is_some() || self.zone.lists(name)
    }

    /// Those that a name in lower case may have.
    pub fn types_of(&self, name: &Name) -> Vec<Type> {
        let mut types = self.zone.types_of(name, |name| self.made(name));
        if name != self.zone.origin() && types.contains(&Type::NS) {
            types.retain(|kind| matches!(*kind, Type::NS | Type::DS));
        }
        let made = self.made(name);
        types.extend(
            [Type::A, Type::AAAA, Type::TXT]
                .into_iter()
                .filter(|&kind| made.is_some_and(|it| it.role.makes(kind))),
        );
        types
    }
}
