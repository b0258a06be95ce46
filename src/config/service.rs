//! `[[service]]`.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use http::uri::{Authority, Scheme};

use super::names::Roster;
use super::origin::{Origin, OriginHost, PublicUrl, S3};
use super::rule::{self, Rule};
use super::service_cache::ServiceCache;
use super::service_content::ServiceContent;
use super::service_steering::ServiceSteering;
use super::{At, Domain, Fault, FromText, Name, RegionId, Router, Table};
use crate::caching::compression::Coding;
use crate::caching::policy::Policy;

const MAX_BACKUPS: usize = 16;

#[derive(Debug, Clone)]
pub struct Service {
    pub name: Name,
    pub origin: Origin,
    /// Also for the backups, and for the origins of rules that have none of their own.
    pub origin_host: Option<OriginHost>,
    pub backup_origins: Vec<Origin>,
    pub s3: Option<S3>,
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
    pub content: ServiceContent,
    pub steering: ServiceSteering,
    pub https_only: bool,
    /// In order of preference.
    pub compress: Vec<Coding>,
    pub error_pages: Vec<ErrorPage>,
    pub rules: Vec<Rule>,
    /// Some origin of it holds more than the service may show.
    pub is_confined: bool,
}

/// A file that is sent in place of the body of some errors.
#[derive(Debug, Clone)]
pub struct ErrorPage {
    pub statuses: RangeInclusive<u16>,
    pub file: PathBuf,
}

impl Service {
    pub(super) fn read(
        table: &mut Table,
        claims: &mut Claims,
        regions: &Roster,
        has_geoip: bool,
    ) -> Result<Self, Fault> {
        let signing_keys = table.list("signing_keys")?;
        if signing_keys.len() > 2 {
            let fix = "list the key that signs, and during a rotation one more";
            return Err(table.fault("signing_keys", "too many signing keys", fix));
        }
        let leases = Duration::from_secs(1)..=Duration::from_secs(30 * 86_400);
        let name = claims.service(table.required("name")?)?;
        let (origin, backup_origins): (Origin, Vec<Origin>) =
            (table.required("origin")?, table.list("backup_origins")?);
        if backup_origins.len() > MAX_BACKUPS {
            return Err(table.fault(
                "backup_origins",
                "too many backups",
                format!("list at most {MAX_BACKUPS}"),
            ));
        }
        let rules = rule::read_all(table, has_geoip)?;
        let is_confined = [&origin]
            .into_iter()
            .chain(&backup_origins)
            .chain(rules.iter().flat_map(|it| &it.origin))
            .any(|origin| !origin.base_path.is_empty());
        let content = ServiceContent::read(table)?;
        // The origin is then asked for plain bodies, and clients should not lose by that.
        let compress = table
            .or("compress", if content.reads_bodies() { Coding::ALL.into() } else { Vec::new() })?;
        let (steering, shield) = (
            ServiceSteering::read(table, regions)?,
            table.optional("shield")?.map(|name| regions.region(&name)).transpose()?,
        );
        if shield.is_some_and(|shield| !steering.allows(shield)) {
            return Err(table.fault(
                "shield",
                "this region does not serve the service",
                "add it to `regions`, or choose one of those",
            ));
        }
        Ok(Self {
            content,
            is_confined,
            steering,
            name,
            origin,
            backup_origins,
            rules,
            origin_host: table.optional("origin_host")?,
            s3: table.optional_table("s3", S3::read)?,
            https_only: table.or("https_only", false)?,
            compress,
            error_pages: table
                .pairs("error_pages")?
                .into_iter()
                .map(ErrorPage::new)
                .collect::<Result<_, _>>()?,
            public_url: table.optional("public_url")?,
            hostnames: claims.hostnames(table.list("hostnames")?)?,
            ignore_query: table.list("ignore_query")?,
            signing_keys,
            lease: table.within("lease", leases)?,
            shield,
            cache: ServiceCache::read(table, Policy::default())?,
        })
    }

    /// The forward proxy's. A key of it is a URL without its `http:/`.
    pub(super) fn web(cache: ServiceCache) -> Self {
        let authority = Authority::from_static("web.invalid");
        Self {
            name: Name::web(),
            origin: Origin { scheme: Scheme::HTTP, authority, base_path: String::new() },
            origin_host: None,
            backup_origins: Vec::new(),
            s3: None,
            public_url: None,
            hostnames: Vec::new(),
            ignore_query: Vec::new(),
            signing_keys: Vec::new(),
            lease: None,
            shield: None,
            cache,
            https_only: false,
            content: ServiceContent::default(),
            steering: ServiceSteering::default(),
            compress: Vec::new(),
            error_pages: Vec::new(),
            rules: Vec::new(),
            is_confined: false,
        }
    }

    /// Whether its origin is asked for no content coding.
    pub fn stores_plain(&self) -> bool {
        !self.compress.is_empty() || self.content.reads_bodies()
    }

    pub fn is_web(&self) -> bool {
        &*self.name == Name::WEB
    }

    /// The parts of an object's URL at its origin, as other caches spell it.
    pub fn url_of<'a>(&'a self, key: &'a str) -> [&'a str; 5] {
        let Origin { scheme, authority, base_path } = &self.origin;
        let usual_port = if *scheme == Scheme::HTTPS { ":443" } else { ":80" };
        match self.is_web() {
            true => ["http:/", key, "", "", ""],
            false => [
                scheme.as_str(),
                "://",
                authority.as_str().trim_end_matches(usual_port),
                base_path,
                key,
            ],
        }
    }

    /// Whether its origin is asked just as a proxy would ask it, so that a sibling's copy will do.
    pub fn suits_siblings(&self) -> bool {
        self.origin.scheme == Scheme::HTTP
            && self.origin_host.is_none()
            && self.s3.is_none()
            && self.public_url.is_none()
    }
}

impl ErrorPage {
    fn new((key, file): (At<String>, PathBuf)) -> Result<Self, Fault> {
        let statuses = match (key.value.to_ascii_lowercase().as_str(), key.value.parse()) {
            ("4xx", _) => 400..=499,
            ("5xx", _) => 500..=599,
            (_, Ok(status @ 400..=599)) => status..=status,
            _ => {
                return Err(key.fault(
                    "expected the status of an error",
                    "write one from 400 to 599, or 4xx or 5xx",
                ));
            }
        };
        Ok(Self { statuses, file })
    }
}

impl FromText for Coding {
    const KIND: &'static str = "a content coding";
    const FIX: &'static str = "list any of \"zstd\", \"br\" and \"gzip\", the preferred one first";

    fn from_text(text: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|coding| coding.name().eq_ignore_ascii_case(text))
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
