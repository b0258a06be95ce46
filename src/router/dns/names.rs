//! The names that the config adds to the zone.

use foldhash::HashMap;

use crate::config::{Config, EdgeId, ServiceId, shard_number};
use crate::zone::{Name, Type};

#[derive(Default)]
pub struct Names {
    /// Those that stand among the zone's own records, by their wire form.
    pub placed: HashMap<Box<[u8]>, ServiceName>,
    services: HashMap<Box<[u8]>, ServiceId>,
    edges: HashMap<Box<[u8]>, EdgeId>,
    has_acme: bool,
}

/// A service's name, or one of those just below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ServiceName {
    pub service: ServiceId,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// The service's own name, or the shard name with this number.
    Steered(Option<u16>),
    /// A name of the customer's own, steered as the service's is.
    Hostname,
    Routers,
    /// Under two tiers, a name server's name that leads to whichever routers are up.
    Standby,
    Edge(EdgeId),
    Challenge,
}

impl Names {
    pub fn new(config: &Config) -> Self {
        Self {
            services: config
                .service_ids()
                .map(|id| (config[id].name.as_bytes().into(), id))
                .collect(),
            edges: config.edge_ids().map(|id| (config[id].name.as_bytes().into(), id)).collect(),
            has_acme: config.acme().is_some(),
            placed: HashMap::default(),
        }
    }

    /// `name` is in lower case.
    pub fn find(&self, name: &Name, origin: &Name) -> Option<ServiceName> {
        let (first, rest) = split_label(name.above(origin)?)?;
        let (service, role) = match split_label(rest) {
            None => (first, Role::Steered(None)),
            Some((service, [])) => (service, self.role(first)?),
            Some(_) => return None,
        };
        Some(ServiceName { service: *self.services.get(service)?, role })
    }

    fn role(&self, label: &[u8]) -> Option<Role> {
        match (label, shard_number(label)) {
            (_, shard @ Some(_)) => Some(Role::Steered(shard)),
            (b"go", _) => Some(Role::Routers),
            // Without ACME the name is the zone file's, for operators who run their own client.
            (b"_acme-challenge", _) => self.has_acme.then_some(Role::Challenge),
            _ => self.edges.get(label).copied().map(Role::Edge),
        }
    }
}

impl Role {
    /// Whether the router makes this type's records itself. The zone file may add other types.
    pub fn makes(self, kind: Type) -> bool {
        match self {
            Self::Challenge => kind == Type::TXT,
            _ => matches!(kind, Type::A | Type::AAAA),
        }
    }
}

fn split_label(labels: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&length, rest) = labels.split_first()?;
    rest.split_at_checked(length.into())
}
