//! `[[service]]`.

use std::collections::HashSet;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use http::Uri;
use http::uri::{Authority, Scheme};

use super::names::Roster;
use super::service_cache::ServiceCache;
use super::{At, Domain, Fault, FromText, Name, RegionId, Router, Table};

#[derive(Debug, Clone)]
pub struct Service {
    pub name: Name,
    pub origin: Origin,
    /// What the origin is told that clients call it.
    pub public_url: Option<PublicUrl>,
    /// The customer's own names.
    pub hostnames: Vec<Domain>,
    /// Query parameters that are left out of the key, and so never reach the origin.
    /// One that ends in `*` is a prefix.
    pub ignore_query: Vec<String>,
    /// Files that hold the keys of signed URLs. With any, unsigned requests are refused.
    pub signing_keys: Vec<PathBuf>,
    /// How long an edge trusts its copies without word from a router.
    pub lease: Option<Duration>,
    /// The region through which all its origin fetches go.
    pub shield: Option<RegionId>,
    pub cache: ServiceCache,
}

impl Service {
    pub(super) fn read(
        table: &mut Table,
        claims: &mut Claims,
        regions: &Roster,
    ) -> Result<Self, Fault> {
        let signing_keys = table.list("signing_keys")?;
        if signing_keys.len() > 2 {
            let fix = "list the key that signs, and during a rotation one more";
            return Err(table.fault("signing_keys", "too many signing keys", fix));
        }
        let leases = Duration::from_secs(1)..=Duration::from_secs(30 * 86_400);
        Ok(Self {
            name: claims.service(table.required("name")?)?,
            origin: table.required("origin")?,
            public_url: table.optional("public_url")?,
            hostnames: claims.hostnames(table.list("hostnames")?)?,
            ignore_query: table.list("ignore_query")?,
            signing_keys,
            lease: table.within("lease", leases)?,
            shield: table.optional("shield")?.map(|name| regions.region(&name)).transpose()?,
            cache: ServiceCache::read(table)?,
        })
    }
}

/// Where a service's objects come from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    pub scheme: Scheme,
    pub authority: Authority,
    /// Goes before every request's path. Empty, or starts with `/` and does not end with one.
    pub base_path: String,
}

impl FromText for Origin {
    const KIND: &'static str = "the URL of an origin";
    const FIX: &'static str = "write it like \"https://origin.example.com\" or \
        \"http://192.0.2.7:8080/files\", with no user name or query";

    fn from_text(text: &str) -> Option<Self> {
        let uri: Uri = text.parse().ok()?;
        let scheme = uri.scheme().filter(|s| [Scheme::HTTP, Scheme::HTTPS].contains(s))?;
        let authority: Authority = uri.authority()?.as_str().to_ascii_lowercase().parse().ok()?;
        let host_and_port =
            authority.as_str() == authority.host() || authority.port_u16() > Some(0);
        let plain = !text.contains(['?', '#']) && !authority.as_str().contains('@');
        (plain && host_and_port && !authority.host().is_empty()).then(|| Self {
            scheme: scheme.clone(),
            authority,
            base_path: uri.path().trim_end_matches('/').into(),
        })
    }
}

/// The URL that an object's path is appended to.
impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme, self.authority, self.base_path)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicUrl {
    pub scheme: Scheme,
    /// Without the scheme's usual port.
    pub authority: Authority,
    pub port: u16,
}

impl FromText for PublicUrl {
    const KIND: &'static str = "the URL of a site";
    const FIX: &'static str = "write it like \"https://www.example.com\", with no path";

    fn from_text(text: &str) -> Option<Self> {
        let Origin { scheme, authority, base_path } = Origin::from_text(text)?;
        let usual = if scheme == Scheme::HTTPS { 443 } else { 80 };
        let port = authority.port_u16().unwrap_or(usual);
        let authority = if port == usual { authority.host().parse().ok()? } else { authority };
        base_path.is_empty().then_some(Self { scheme, authority, port })
    }
}

/// The names that are taken, so that a `Host` can mean only one service.
pub(super) struct Claims<'a> {
    zone: &'a Domain,
    routers: &'a [Router],
    services: Roster,
    hostnames: HashSet<Domain>,
}

impl<'a> Claims<'a> {
    pub fn new(zone: &'a Domain, routers: &'a [Router]) -> Self {
        Self { zone, routers, services: Roster::default(), hostnames: HashSet::new() }
    }

    fn service(&mut self, name: At<Name>) -> Result<Name, Fault> {
        let domain = self.zone.child(&name.value);
        if self.routers.iter().any(|router| router.name == name.value) {
            let problem = format!("{domain} would name both a service and a router");
            return Err(name.fault(problem, "rename one of them"));
        }
        // The longest label, and its dot, must fit in front.
        if domain.len() + 64 > Domain::MAX_LEN {
            return Err(
                name.fault(format!("{domain} is too long"), "keep it within 189 characters")
            );
        }
        self.services.add(name)
    }

    fn hostnames(&mut self, hostnames: Vec<At<Domain>>) -> Result<Vec<Domain>, Fault> {
        let claim = |host: At<Domain>| {
            if host.value.is_empty() || host.value.contains('*') {
                return Err(host.fault("expected a host name", "list each name in full"));
            }
            if !self.hostnames.insert(host.value.clone()) {
                let problem = format!("{} is listed twice", host.value);
                return Err(host.fault(problem, "a host name belongs to one service"));
            }
            Ok(host.value)
        };
        hostnames.into_iter().map(claim).collect()
    }
}
