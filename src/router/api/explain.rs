//! Why a request goes where it goes.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};

use super::input::Input;
use super::refusal::Refusal;
use crate::config::{Config, Rule};
use crate::placement::load::Steered;
use crate::router::addresses::Addresses;
use crate::router::shared::Router;
use crate::router::status::Via;
use crate::routing::locate::Locator;
use crate::routing::location::Way;
use crate::routing::rules::{Countries, Reach, Ruling, facts};
use crate::routing::target::Services;
use crate::routing::url::{Url, UrlError};
use crate::routing::{Channel, Explanation, Query, Table, Verdict};

pub const PATH: &str = "/api/explain";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub url: String,
    /// Without it, a client in the default region.
    pub client: Option<IpAddr>,
    /// Without it, what the URL's host implies.
    pub via: Option<Via>,
    /// For the rules. Without it, GET.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    /// For the rules, as lines of `Name: value`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub headers: Option<String>,
}

/// A rule that the request meets at the edge.
#[derive(Serialize, Deserialize)]
pub struct MetRule {
    /// From 1, within its service.
    pub number: usize,
    pub line: usize,
    pub actions: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Explained {
    /// The router that answered. `None` if this is from the config alone.
    pub router: Option<String>,
    pub service: String,
    pub via: Via,
    /// What was hashed: the name for DNS, and the service with path and query for a redirect.
    pub key: String,
    pub client: Option<IpAddr>,
    /// `None` if the config has none.
    pub region: Option<String>,
    /// What put the client in its region.
    pub rule: String,
    /// Where a redirect leads; for a hot key, the first of several.
    pub location: Option<String>,
    #[serde(default)]
    pub rules: Vec<MetRule>,
    #[serde(flatten)]
    pub ranking: Explanation,
}

pub(super) async fn answer(
    State(router): State<Arc<Router>>,
    Input(request): Input<Request>,
) -> Result<Json<Explained>, Refusal> {
    let snapshot = router.snapshot.load();
    let explained = request.explain(
        &snapshot.config,
        &snapshot.services,
        &snapshot.locator,
        &snapshot.countries,
        &snapshot.table,
    )?;
    Ok(Json(Explained { router: Some(router.name.to_string()), ..explained }))
}

impl Request {
    pub fn explain(
        &self,
        config: &Config,
        services: &Services,
        locator: &Locator,
        countries: &Countries,
        table: &Table,
    ) -> Result<Explained, UrlError> {
        let url: Url = self.url.parse()?;
        let target = url.target(services)?;
        let client = self.client.map(|client| client.to_canonical());
        let (region, rule) = match client.map(|client| locator.explain(client)) {
            Some(located) => (located.region, located.to_string()),
            None => (config.routing.default_region, "the default, as no client was given".into()),
        };
        let address = client.unwrap_or(Ipv4Addr::LOCALHOST.into());

        let object = services.key_id(target.service, &target.key);
        let name = match (self.via, services.steered(&target, object)) {
            (Some(Via::Redirect), _) | (None, Steered::Object(_)) => None,
            (_, Steered::Name(name)) => Some(name),
            (Some(Via::Dns), Steered::Object(_)) => Some(services.name_id(target.service, None)),
        };
        let service = config[target.service].name.to_string();
        let (via, key, channel) = match name {
            None => (Via::Redirect, format!("{service}{}", target.key), Channel::Redirect),
            Some(name) => {
                let has_ipv6 =
                    config.edges.iter().flat_map(|edge| &edge.addresses).any(IpAddr::is_ipv6);
                let channel =
                    if address.is_ipv6() && has_ipv6 { Channel::Aaaa } else { Channel::A };
                (Via::Dns, services.name_of(target.service, name), channel)
            }
        };
        let query = Query { key: name.unwrap_or(object), region, channel };
        let addresses = Addresses::new(config, |_, _| false);
        let unfit = client
            .filter(|_| via == Via::Redirect)
            .map_or(&[][..], |client| addresses.lacking(client));
        let ranking = table.explain_around(Some(target.service), query, unfit);

        let taken = ranking
            .edges
            .iter()
            .find(|edge| edge.verdict == Verdict::Taken && via == Via::Redirect);
        let way = Way {
            service: target.service,
            addressed: target.addressed,
            client: address,
            tls: url.scheme == "https://",
        };
        let edge = taken.and_then(|taken| config.edge_named(&taken.edge));
        let location =
            edge.map(|edge| way.to(config, &config[edge], &config[edge].name, &url.path_and_query));
        let region = config.regions.get(region.index()).map(|region| region.name.to_string());
        let rules = self.rules(&config[target.service].rules, &url, &target.key, countries)?;
        Ok(Explained {
            router: None,
            service,
            via,
            key,
            client,
            region,
            rule,
            location,
            rules,
            ranking,
        })
    }

    fn rules(
        &self,
        rules: &[Rule],
        url: &Url,
        key: &str,
        countries: &Countries,
    ) -> Result<Vec<MetRule>, UrlError> {
        if rules.is_empty() {
            return Ok(Vec::new());
        }
        let method = self.method.as_deref().unwrap_or("GET").to_ascii_uppercase();
        let mut request = http::Request::builder()
            .method(&*method)
            .uri(format!("http://{}{}", url.host, url.path_and_query));
        for line in self.headers.iter().flat_map(|lines| lines.lines()) {
            let (name, value) = line.split_once(':').unwrap_or((line, ""));
            request = request.header(name.trim(), value.trim().as_bytes());
        }
        let request = request.body(()).map_err(|error| UrlError::NoRequest(error.to_string()))?;
        let facts = facts(&request, self.client.map(|client| client.to_canonical()), countries);
        let ruling = Ruling::of(rules, key, &facts, Reach::Client)
            .map_err(|error| UrlError::NoRequest(error.to_string()))?;
        let met = |&index: &usize| MetRule {
            number: index + 1,
            line: rules[index].line,
            actions: rules[index].actions(),
        };
        Ok(ruling.met.iter().map(met).collect())
    }
}
