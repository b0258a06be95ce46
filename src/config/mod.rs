//! The config file, parsed into checked types. Every node reads the same file.
//!
//! Reading it opens none of the files that it names, so a command needs only the ones it uses.

pub mod access_log;
pub mod cache;
mod conditions;
pub mod directory;
pub mod dns;
mod fault;
mod files;
mod forward_proxy;
mod ids;
mod members;
mod names;
mod nodes;
mod origin;
pub mod peering;
mod pool;
mod process;
mod regions;
mod rule;
mod service;
pub mod service_cache;
mod service_content;
mod service_steering;
mod sibling;
mod table;
#[cfg(test)]
mod tests;
mod tls;
mod values;

use std::net::IpAddr;
use std::ops::Index;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

pub use fault::{At, Fault};
pub use forward_proxy::{Destinations, ForwardProxy};
pub use ids::{EdgeId, RegionId, RouterId, ServiceId};
pub use names::{Domain, Name, SHARDS, shard_number};
pub use nodes::{Edge, Node, Ports, Probe, Router};
pub use origin::{Origin, OriginHost, S3};
pub use pool::{Pod, Pool, Pools};
pub use process::{Limits, Log, LogFormat};
pub use regions::{Region, Routing};
pub use rule::{End, FieldEdit, Rule};
pub use service::Service;
pub use service_content::Prefetch;
pub use service_steering::Overflow;
pub use sibling::{Ask, Sibling};
pub use table::Table;
pub use tls::{Acme, CertificateFiles, Subject, Tls};
pub use values::{ByteSize, FromText, Value, parse_duration};

use crate::text;
use names::Roster;

const MAX_FILE_BYTES: u64 = 64 << 20;

#[derive(Debug, Clone)]
pub struct Config {
    /// Where it was read from, to read it again on a reload.
    pub path: PathBuf,
    /// As it was read, in UTF-8.
    pub text: Arc<str>,
    pub zone: Domain,
    pub pools: Vec<Pool>,
    pub zone_file: Option<PathBuf>,
    pub extra_zones: Vec<dns::ExtraZone>,
    pub secret_file: Option<PathBuf>,
    pub state_dir: PathBuf,
    pub routing: Routing,
    pub dns: dns::Dns,
    pub peering: peering::Peering,
    pub directory: directory::Directory,
    pub tls: Option<Tls>,
    pub limits: Limits,
    pub log: Log,
    pub routers: Vec<Router>,
    pub regions: Vec<Region>,
    pub edges: Vec<Edge>,
    pub services: Vec<Service>,
    pub siblings: Vec<Sibling>,
    pub forward_proxy: Option<ForwardProxy>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        let text = text::read(path, MAX_FILE_BYTES)
            .map_err(|cause| Error::Unreadable { path: path.into(), cause })?;
        Self::parse(&text, path)
    }

    /// `path` names the text in errors, and its folder is where relative paths start.
    pub fn parse(text: &str, path: &Path) -> Result<Self, Error> {
        let folder = path.parent().unwrap_or(Path::new(""));
        Table::parse(text, folder, |top| Self::read(top, text, path)).map_err(|fault| {
            let mut snippet = Snippet::source(text).path(path.to_string_lossy());
            snippet = snippet.annotation(AnnotationKind::Primary.span(fault.span));
            let report = Level::ERROR.no_name().primary_title(&fault.problem).element(snippet);
            let report = report.element(Level::HELP.message(&fault.fix));
            Error::Invalid(Renderer::plain().render(&[report]))
        })
    }

    fn read(top: &mut Table, text: &str, path: &Path) -> Result<Self, Fault> {
        let zone: Domain = top.required("zone")?;
        let ports = top.table("ports", |table| Ports::read(table, Ports::DEFAULT))?;

        let mut region_names = Roster::default();
        let drafts = top.tables("region", |t| regions::Draft::read(t, &mut region_names))?;
        let regions = regions::Draft::resolve(drafts, &region_names)?;

        // Routers and edges share one roster because a name is also a folder in `state_dir`.
        let mut node_names = Roster::default();
        let routers =
            top.tables("router", |t| Router::read(t, ports, &mut node_names, &region_names))?;
        let edges = top.tables("edge", |t| Edge::read(t, ports, &mut node_names, &region_names))?;

        let mut claims = service::Claims::new(&zone, &routers);
        let routing = top.table("routing", |table| Routing::read(table, &region_names))?;
        let mut services = top.tables("service", |t| {
            Service::read(t, &mut claims, &region_names, routing.geoip.is_some())
        })?;
        rule::number_lines(services.iter_mut().flat_map(|service| &mut service.rules), text);

        let (peering, directory) = top.table("peering", |table| {
            Ok((peering::Peering::read(table)?, directory::Directory::read(table)?))
        })?;
        let tls = top.optional_table("tls", Tls::read)?;
        if routing.has_two_tiers && routers.iter().all(|router| router.region.is_none()) {
            return Err(top.fault(
                "routing",
                "with two tiers, some routers belong to regions",
                "give each [[router]] its `region`",
            ));
        }
        let dns =
            top.table("dns", |table| dns::Dns::read(table, tls.is_some(), routing.has_two_tiers))?;
        Ok(Self {
            path: path.into(),
            text: text.into(),
            pools: Pool::read_all(top, ports, &region_names)?,
            extra_zones: dns::ExtraZone::read_all(top, &zone)?,
            zone_file: top.optional("zone_file")?,
            secret_file: top.optional("secret_file")?,
            state_dir: top.or("state_dir", top.folder().join("state"))?,
            routing,
            dns,
            tls,
            limits: top.table("limits", Limits::read)?,
            log: top.table("log", Log::read)?,
            siblings: Sibling::read_all(top, &region_names)?,
            forward_proxy: top.optional_table("forward_proxy", ForwardProxy::read)?,
            zone,
            peering,
            directory,
            routers,
            regions,
            edges,
            services,
        })
    }

    /// The folder in which a node keeps its files.
    pub fn state_dir_of(&self, node: &Node) -> PathBuf {
        self.state_dir.join(node.name.as_str())
    }

    /// `static.cdn.example` for the service `static`.
    pub fn domain_of(&self, service: &Service) -> Domain {
        self.zone.child(&service.name)
    }

    /// The id under which the forward proxy's objects are cached. It follows those of `services`.
    pub fn web(&self) -> Option<ServiceId> {
        self.forward_proxy.as_ref().map(|_| ServiceId(self.services.len() as u16))
    }

    /// All that edges cache for, in the order of their ids: the services, and then the web.
    pub fn cached(&self) -> impl Iterator<Item = &Service> + Clone {
        self.services.iter().chain(self.forward_proxy.as_ref().map(|proxy| &proxy.service))
    }

    pub fn cached_named(&self, name: &str) -> Option<ServiceId> {
        if name == Name::WEB { self.web() } else { self.service_named(name) }
    }

    /// Seconds, on the answers for its names.
    pub fn ttl_of(&self, service: ServiceId) -> u32 {
        self[service].steering.dns_ttl.unwrap_or(self.routing.ttl)
    }

    /// How long a resolver may keep any steered answer, in seconds.
    pub fn longest_ttl(&self) -> u32 {
        self.service_ids().map(|id| self.ttl_of(id)).max().unwrap_or(self.routing.ttl)
    }

    pub fn is_sibling(&self, address: IpAddr) -> bool {
        self.siblings.iter().any(|sibling| sibling.http.ip() == address)
    }

    /// Whether edges open `ports.icp`.
    pub fn has_icp(&self) -> bool {
        self.forward_proxy.is_some() || self.siblings.iter().any(|it| matches!(it.ask, Ask::Icp(_)))
    }

    /// Whether edges open `ports.htcp`.
    pub fn has_htcp(&self) -> bool {
        self.forward_proxy.is_some()
            || self.siblings.iter().any(|it| matches!(it.ask, Ask::Htcp(_) | Ask::Never))
    }

    pub fn has_http3(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.http3)
    }

    pub fn acme(&self) -> Option<&Acme> {
        self.tls.as_ref()?.acme.as_ref()
    }

    /// Empty without `[tls.acme]`.
    pub fn acme_subjects(&self) -> impl Iterator<Item = Subject> {
        self.services.iter().filter(|_| self.acme().is_some()).flat_map(|service| {
            let domain = self.domain_of(service);
            let hostnames = service.hostnames.iter().filter(|host| host.parse::<IpAddr>().is_err());
            let names = [domain.clone()].into_iter().chain(hostnames.cloned());
            names.map(move |name| Subject { name, service: domain.clone() })
        })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the config file {}: {cause}\n`waypost init` writes one to start from", path.display())]
    Unreadable { path: PathBuf, cause: text::Error },
    #[error("{0}")]
    Invalid(String),
}

/// Looks up the entries of one of the config's lists, by id and by name.
macro_rules! list {
    ($id:ident, $entry:ty, $list:ident, $ids:ident, $named:ident $(, $last:expr)?) => {
        impl Index<$id> for Config {
            type Output = $entry;

            fn index(&self, id: $id) -> &$entry {
                $(if id.index() == self.$list.len() && let Some(last) = $last(self) {
                    return last;
                })?
                &self.$list[id.index()]
            }
        }

        impl Config {
            pub fn $ids(&self) -> impl ExactSizeIterator<Item = $id> + Clone + use<> {
                (0..self.$list.len() as u16).map($id)
            }

            /// Finds an entry by its name, in any letter case.
            pub fn $named(&self, name: &str) -> Option<$id> {
                self.$ids().find(|&id| self[id].name.eq_ignore_ascii_case(name))
            }
        }
    };
}

list!(RouterId, Router, routers, router_ids, router_named);
list!(RegionId, Region, regions, region_ids, region_named);
list!(EdgeId, Edge, edges, edge_ids, edge_named);
list!(ServiceId, Service, services, service_ids, service_named, web_service);

fn web_service(config: &Config) -> Option<&Service> {
    config.forward_proxy.as_ref().map(|proxy| &proxy.service)
}
