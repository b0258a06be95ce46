//! Which service and object a request means. Routers, edges and commands all ask here, so that
//! they hash the same key.

use std::borrow::Cow;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{SystemTime, UNIX_EPOCH};

use foldhash::{HashMap, HashSet};
use http::header::HOST;
use http::{Method, Request, Uri};

use super::signing::{Grant, Keys, Refusal, TOKEN_NAME};
use super::web;
use crate::config::{Config, Destinations, Domain, SHARDS, Service, ServiceId, shard_number};
use crate::matching::may_climb;
use crate::placement::KeyId;
use crate::placement::load::Steered;

/// What a client is told when its request has no [`Target`].
pub const NO_SERVICE: &str =
    "no service has this name; under an address, start the path with the service's name";

/// The services of one config, by the names that they answer to.
pub struct Services {
    zone: Domain,
    entries: Vec<Entry>,
    by_name: HashMap<Box<str>, ServiceId>,
    by_hostname: HashMap<Box<str>, ServiceId>,
    edge_names: HashSet<Box<str>>,
    web: Option<(ServiceId, Destinations)>,
}

struct Entry {
    service: Service,
    domain: Domain,
    domain_id: KeyId,
    keys: Option<Keys>,
}

/// An object, and the way in which a request named it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target<'a> {
    pub service: ServiceId,
    /// The path and query without ignored parameters and signature: the object's key within its
    /// service, and what the origin is asked for. Starts with `/`.
    pub key: Cow<'a, str>,
    pub addressed: Addressed,
    /// How much of the request's path comes before the object's: a service's name, a token, or both.
    pub prefix_len: usize,
    token: Option<&'a str>,
    via: Via,
}

/// Which of a service's names a request came by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Via {
    /// The service's own, or a customer's, which is taken to be an alias of it.
    Service,
    Shard(u16),
    /// `go`, an edge's, or an address: DNS did not choose the edge.
    Redirect,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Addressed {
    /// `Host` names the service.
    ByName,
    /// `Host` is an address, and the path's first segment names the service.
    ByPath,
}

impl Services {
    /// Reads the services' signing keys too.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let mut services = Self::without_keys(config);
        for entry in &mut services.entries {
            entry.keys = Keys::load(&entry.service.signing_keys)?;
        }
        Ok(services)
    }

    /// For commands that only name objects. It admits nobody to a signed service.
    pub fn without_keys(config: &Config) -> Self {
        let hostnames =
            |id: ServiceId| config[id].hostnames.iter().map(move |host| (host.as_str().into(), id));
        Self {
            zone: config.zone.clone(),
            web: config
                .web()
                .zip(config.forward_proxy.as_ref().map(|proxy| proxy.destinations.clone())),
            entries: config
                .cached()
                .map(|service| {
                    let domain = config.domain_of(service);
                    let domain_id = KeyId::new(domain.as_str());
                    Entry { service: service.clone(), domain, domain_id, keys: None }
                })
                .collect(),
            by_name: config.service_ids().map(|id| (config[id].name.as_str().into(), id)).collect(),
            by_hostname: config.service_ids().flat_map(hostnames).collect(),
            edge_names: config.edges.iter().map(|edge| edge.name.as_str().into()).collect(),
        }
    }

    pub fn of_request<'a, B>(&self, request: &'a Request<B>) -> Option<Target<'a>> {
        self.find(
            host_of(request)?,
            request.uri().path_and_query().map_or("/", |path| path.as_str()),
        )
    }

    /// What a request to the forward proxy means.
    pub fn of_proxied(&self, method: &Method, uri: &Uri) -> Result<Target<'static>, web::Refusal> {
        let (service, destinations) = self.web.as_ref().ok_or(web::Refusal::NoUrl)?;
        let key = web::key(method, uri, destinations)?.into();
        Ok(Target {
            service: *service,
            key,
            addressed: Addressed::ByName,
            prefix_len: 0,
            token: None,
            via: Via::Redirect,
        })
    }

    /// The objects that are fetched from `url`, of any service whose origin it is under.
    pub fn behind(&self, url: &str) -> impl Iterator<Item = (ServiceId, String)> {
        self.entries.iter().zip(0..).filter(|(entry, _)| !entry.service.is_web()).filter_map(
            move |(entry, id)| {
                let key = entry
                    .service
                    .url_of("")
                    .iter()
                    .try_fold(url, |rest, part| rest.strip_prefix(part))?;
                key.starts_with('/').then(|| (ServiceId(id), key.into()))
            },
        )
    }

    /// `host` may have any letter case, a port and a final dot.
    pub fn find<'a>(&self, host: &str, path_and_query: &'a str) -> Option<Target<'a>> {
        let host = lower_case(bare_host(host));
        let (service, via, addressed, rest) = match self.by_host(&host) {
            Some((service, via)) => (service, via, Addressed::ByName, path_and_query),
            None if is_address(&host) => {
                let (name, rest) = first_segment(path_and_query)?;
                (*self.by_name.get(&*lower_case(name))?, Via::Redirect, Addressed::ByPath, rest)
            }
            None => return None,
        };
        let settings = &self.entries[service.index()].service;
        let (token, rest) = split_token(settings, rest);
        let prefix_len = path_and_query.len() - rest.len();
        let (key, token) = split_key(settings, rest, token)?;
        // The origin's base path is all that the service may show of it.
        let path = || key.split_once('?').map_or(&*key, |(path, _)| path);
        if settings.is_confined && may_climb(path()) {
            return None;
        }
        Some(Target { service, key, addressed, prefix_len, token, via })
    }

    /// The identifier that placement ranks edges by.
    pub fn key_id(&self, service: ServiceId, key: &str) -> KeyId {
        KeyId::from_parts([self.entries[service.index()].service.name.as_bytes(), key.as_bytes()])
    }

    /// The identifier of a service's DNS name, or of its shard name `a<shard>`.
    pub fn name_id(&self, service: ServiceId, shard: Option<u16>) -> KeyId {
        let Entry { domain, domain_id, .. } = &self.entries[service.index()];
        let Some(shard) = shard else { return *domain_id };
        let digits = [10_000, 1000, 100, 10, 1].map(|unit| b'0' + (shard / unit % 10) as u8);
        let number = &digits[4 - shard.max(1).ilog10() as usize..];
        KeyId::from_parts([b"a", number, b".", domain.as_bytes()])
    }

    /// The DNS name that has this [`Services::name_id`]. It tries every shard, so call it seldom.
    pub fn name_of(&self, service: ServiceId, id: KeyId) -> String {
        let domain = &self.entries[service.index()].domain;
        let mut names = [None].into_iter().chain((0..SHARDS).map(Some));
        match names.find(|&shard| self.name_id(service, shard) == id).flatten() {
            Some(shard) => format!("a{shard}.{domain}"),
            None => domain.to_string(),
        }
    }

    /// A token, or `None` if the service has no keys. `expiry` is in Unix seconds.
    pub fn sign(&self, service: ServiceId, grant: Grant, expiry: u64) -> Option<String> {
        let Entry { service, keys, .. } = &self.entries[service.index()];
        Some(keys.as_ref()?.sign(&service.name, grant, expiry))
    }

    /// What a router chose the edge by. `object` is the target's [`Services::key_id`].
    pub fn steered(&self, target: &Target, object: KeyId) -> Steered {
        match target.via {
            Via::Service => Steered::Name(self.name_id(target.service, None)),
            Via::Shard(shard) => Steered::Name(self.name_id(target.service, Some(shard))),
            Via::Redirect => Steered::Object(object),
        }
    }

    /// Checks the signature, if the service wants one. `now` is called only then.
    pub fn admit(&self, target: &Target, now: impl FnOnce() -> SystemTime) -> Result<(), Refusal> {
        let Entry { service, keys, .. } = &self.entries[target.service.index()];
        if service.signing_keys.is_empty() {
            return Ok(());
        }
        let now = now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        keys.as_ref().ok_or(Refusal::Invalid)?.verify(target.token, &service.name, &target.key, now)
    }

    fn by_host(&self, host: &str) -> Option<(ServiceId, Via)> {
        let in_zone = self.zone.labels_below(host).and_then(|labels| {
            let (service, via) = match labels.split_once('.') {
                None => (labels, Via::Service),
                Some((first, service)) => (service, self.prefix(first)?),
            };
            Some((*self.by_name.get(service)?, via))
        });
        in_zone.or_else(|| Some((*self.by_hostname.get(host)?, Via::Service)))
    }

    fn prefix(&self, label: &str) -> Option<Via> {
        match shard_number(label.as_bytes()) {
            Some(shard) => Some(Via::Shard(shard)),
            None => (label == "go" || self.edge_names.contains(label)).then_some(Via::Redirect),
        }
    }
}

/// As the client wrote it. `None` if it gave none, or two.
pub fn host_of<B>(request: &Request<B>) -> Option<&str> {
    if let Some(authority) = request.uri().authority() {
        return authority.as_str().rsplit('@').next();
    }
    // With two, a proxy in front may have acted on the other.
    let mut hosts = request.headers().get_all(HOST).iter();
    hosts.next().filter(|_| hosts.next().is_none())?.to_str().ok()
}

/// Without port and final dot. An IPv6 address keeps its brackets.
pub(super) fn bare_host(host: &str) -> &str {
    let digits = host.bytes().rev().take_while(u8::is_ascii_digit).count();
    let host = host[..host.len() - digits].strip_suffix(':').unwrap_or(host);
    host.strip_suffix('.').unwrap_or(host)
}

fn is_address(host: &str) -> bool {
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
        None => host == "localhost" || host.parse::<Ipv4Addr>().is_ok(),
    }
}

fn lower_case(text: &str) -> Cow<'_, str> {
    if text.bytes().any(|byte| byte.is_ascii_uppercase()) {
        text.to_ascii_lowercase().into()
    } else {
        text.into()
    }
}

fn first_segment(path_and_query: &str) -> Option<(&str, &str)> {
    let rest = path_and_query.strip_prefix('/')?;
    Some(rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len())))
}

fn token_in<'a>(service: &Service, text: &'a str) -> Option<&'a str> {
    text.strip_prefix(TOKEN_NAME)?.strip_prefix('=').filter(|_| !service.signing_keys.is_empty())
}

/// Takes a token off the front of a path.
fn split_token<'a>(service: &Service, path: &'a str) -> (Option<&'a str>, &'a str) {
    let found =
        first_segment(path).and_then(|(first, rest)| Some((Some(token_in(service, first)?), rest)));
    found.unwrap_or((None, path))
}

/// Takes ignored parameters and the token out of a query, leaving the rest as sent.
fn split_key<'a>(
    service: &Service,
    rest: &'a str,
    mut token: Option<&'a str>,
) -> Option<(Cow<'a, str>, Option<&'a str>)> {
    let signed = !service.signing_keys.is_empty();
    let token_in = |text| token_in(service, text);
    let mut key = Cow::Borrowed(rest);
    if (signed || !service.ignore_query.is_empty())
        && let Some((path, query)) = rest.split_once('?')
    {
        token = token.or_else(|| query.split('&').find_map(token_in));
        let keep = |pair: &&'a str| token_in(pair).is_none() && !is_ignored(service, pair);
        let kept: Vec<_> = query.split('&').filter(keep).collect();
        key =
            if kept.is_empty() { path.into() } else { format!("{path}?{}", kept.join("&")).into() };
    }
    match key.bytes().next() {
        Some(b'/') => Some((key, token)),
        None | Some(b'?') => Some((format!("/{key}").into(), token)),
        Some(_) => None,
    }
}

fn is_ignored(service: &Service, pair: &str) -> bool {
    let name = pair.split_once('=').map_or(pair, |(name, _)| name);
    service.ignore_query.iter().any(|pattern| match pattern.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix),
        None => name == pattern,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn services() -> Services {
        let text = r#"
            zone = "cdn.test"
            region = [{ name = "eu" }]
            edge = [{ name = "fra1", region = "eu", addresses = ["127.0.0.2"] }]
            service = [
                { name = "static", origin = "http://o", hostnames = ["www.example.com", "127.0.0.9"] },
                { name = "shop", origin = "http://o/public", ignore_query = ["utm_*", "sid"] },
                { name = "paid", origin = "http://o", signing_keys = ["key"] },
            ]"#;
        Services::without_keys(&Config::parse(text, "cdn.toml".as_ref()).unwrap())
    }

    fn find(host: &str, path: &str) -> Option<(u16, String)> {
        services().find(host, path).map(|target| (target.service.0, target.key.into()))
    }

    #[test]
    fn every_name_of_a_service_gives_the_same_key() {
        let hosts = [
            "static.cdn.test",
            "StAtIc.CdN.test.:8080",
            "go.static.cdn.test",
            "a4095.static.cdn.test",
            "fra1.static.cdn.test",
            "WWW.example.com:80",
            "127.0.0.9:81",
        ];
        for host in hosts {
            assert_eq!(find(host, "/a%2Fb//c?q=&q"), Some((0, "/a%2Fb//c?q=&q".into())), "{host}");
        }
        for host in ["127.0.0.1", "127.0.0.1:8080", "[::1]", "[::1]:80", "LocalHost:1"] {
            assert_eq!(find(host, "/Static/a?b"), Some((0, "/a?b".into())), "{host}");
            assert_eq!(find(host, "/static?b"), Some((0, "/?b".into())), "{host}");
        }
    }

    #[test]
    fn a_request_was_steered_by_its_name_only_if_dns_chose_the_edge() {
        let (services, object) = (services(), KeyId::new("static/static/a"));
        let steered = |host| services.steered(&services.find(host, "/static/a").unwrap(), object);
        for name in ["static", "a0.static", "a10.static", "a4095.static"] {
            let host = format!("{name}.cdn.test");
            let target = services.find(&host.to_uppercase(), "/").unwrap();
            assert_eq!(services.steered(&target, object), Steered::Name(KeyId::new(host)));
        }
        assert_eq!(steered("www.example.com"), steered("static.cdn.test"));
        for host in ["fra1.static.cdn.test", "go.static.cdn.test", "127.0.0.2"] {
            assert_eq!(steered(host), Steered::Object(object));
        }
    }

    #[test]
    fn any_other_host_is_no_service() {
        for host in [
            "",
            "cdn.test",
            "x.static.cdn.test",
            "a4096.static.cdn.test",
            "staticcdn.test",
            "example.org",
        ] {
            assert_eq!(find(host, "/static/a"), None, "{host}");
        }
        assert_eq!(find("static.cdn.test", "*"), None);
    }

    #[test]
    fn ignored_parameters_leave_the_key_and_the_rest_keep_their_order() {
        assert_eq!(find("shop.cdn.test", "/a?z=1&utm_x=2&sid&sidx=3").unwrap().1, "/a?z=1&sidx=3");
        assert_eq!(find("shop.cdn.test", "/a?sid=1").unwrap().1, "/a");
    }

    #[test]
    fn a_token_leaves_the_key_of_a_signed_service_only() {
        for path in ["/a?b&wp_token=T", "/wp_token=T/a?b"] {
            let target = services().find("paid.cdn.test", path).unwrap();
            assert_eq!((&*target.key, target.token), ("/a?b", Some("T")));
            assert_eq!(find("static.cdn.test", path).unwrap().1, path);
        }
    }

    #[test]
    fn no_path_climbs_out_of_the_origins_base_path() {
        assert_eq!(find("shop.cdn.test", "/%2e%2e/private"), None);
    }
}
