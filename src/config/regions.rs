//! `[[region]]` and `[routing]`.

use std::collections::HashMap;
use std::hash::Hash;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::names::Roster;
use super::{At, Fault, FromText, Name, RegionId, Table};
use crate::geo::{Coordinates, Territory};
use crate::placement::Algorithm;

#[derive(Debug, Clone)]
pub struct Routing {
    pub algorithm: Algorithm,
    /// Seconds, on steered answers.
    pub ttl: u32,
    /// Edges in a DNS answer, from 1 to 8.
    pub answers: usize,
    /// Names no region in a config that has none, and so has no edges either.
    pub default_region: RegionId,
    /// The requests that one DNS answer is taken to bring a cache that reports nothing.
    pub requests_per_answer: f64,
    /// How long a returning edge takes to get all its keys back.
    pub warm_up: Duration,
    pub trusted_proxies: Vec<IpNet>,
    pub geoip: Option<PathBuf>,
    pub coverage_zones: Option<PathBuf>,
    /// Whether clients that no region lists are placed by the round trips that edges measure.
    pub latency: bool,
    /// The share of a network's requests that are sent elsewhere, while it has regions to measure.
    pub explore: f64,
    /// Whether resolvers are referred to the routers of their regions.
    pub has_two_tiers: bool,
}

impl Routing {
    pub(super) fn read(table: &mut Table, regions: &Roster) -> Result<Self, Fault> {
        let algorithms = [("rendezvous", Algorithm::Rendezvous), ("ring", Algorithm::Ring)];
        let default_region = table.optional("default_region")?;
        let (latency, explore) = (table.or("latency", false)?, table.within("explore", 0.0..=0.5)?);
        if explore.is_some() && !latency {
            let fix = "set `latency = true`, or remove `explore`";
            return Err(table.fault("explore", "without `latency` nothing is measured", fix));
        }
        Ok(Self {
            has_two_tiers: table.within("tiers", 1..=2u8)? == Some(2),
            latency,
            explore: explore.unwrap_or(0.02),
            algorithm: table.choice("algorithm", &algorithms)?.unwrap_or(Algorithm::Rendezvous),
            ttl: table.within("ttl", 0..=86_400)?.unwrap_or(20),
            answers: table.within("answers", 1..=8)?.unwrap_or(2),
            default_region: default_region.map_or(Ok(RegionId(0)), |name| regions.region(&name))?,
            requests_per_answer: table.within("requests_per_answer", 0.0..=1e6)?.unwrap_or(10.0),
            warm_up: table
                .within("warm_up", Duration::ZERO..=Duration::from_secs(3600))?
                .unwrap_or(Duration::from_secs(10)),
            trusted_proxies: table.list("trusted_proxies")?,
            geoip: table.optional("geoip")?,
            coverage_zones: table.optional("coverage_zones")?,
        })
    }
}

#[derive(Debug, Clone)]
pub struct Region {
    pub name: Name,
    pub networks: Vec<IpNet>,
    /// With their subdivisions.
    pub countries: Vec<Territory>,
    /// In upper case.
    pub continents: Vec<[u8; 2]>,
    pub location: Option<Coordinates>,
    pub fallback: Vec<RegionId>,
}

/// A region as written, before the regions after it are known.
pub(super) struct Draft {
    name: Name,
    networks: Vec<At<IpNet>>,
    location: Option<Coordinates>,
    countries: Vec<At<Territory>>,
    continents: Vec<At<Continent>>,
    fallback: Vec<At<Name>>,
}

impl Draft {
    pub fn read(table: &mut Table, names: &mut Roster) -> Result<Self, Fault> {
        Ok(Self {
            name: names.add(table.required("name")?)?,
            networks: table.list("networks")?,
            location: location(table)?,
            countries: table.list("countries")?,
            continents: table.list("continents")?,
            fallback: table.list("fallback")?,
        })
    }

    pub fn resolve(drafts: Vec<Self>, names: &Roster) -> Result<Vec<Region>, Fault> {
        let (mut networks, mut countries, mut continents) = Default::default();
        let resolve = |draft: Self| {
            let name = draft.name;
            if let Some(own) = draft.fallback.iter().find(|fallback| fallback.value == name) {
                return Err(own.fault("a region cannot fall back to itself", "remove it here"));
            }
            let mut fallback = Vec::new();
            for region in &draft.fallback {
                let region = names.region(region)?;
                if !fallback.contains(&region) {
                    fallback.push(region);
                }
            }
            Ok(Region {
                networks: claim(&mut networks, draft.networks, &name)?,
                countries: claim(&mut countries, draft.countries, &name)?,
                location: draft.location,
                continents: claim(&mut continents, draft.continents, &name)?
                    .iter()
                    .map(|c| c.0)
                    .collect(),
                fallback,
                name,
            })
        };
        drafts.into_iter().map(resolve).collect()
    }
}

fn location(table: &mut Table) -> Result<Option<Coordinates>, Fault> {
    let Some(numbers) = table.optional::<Vec<f64>>("location")? else { return Ok(None) };
    let found =
        <[f64; 2]>::try_from(numbers).ok().and_then(|[north, east]| Coordinates::new(north, east));
    let fix = "write the latitude and then the longitude, like [50.1, 8.7] for Frankfurt";
    found.map(Some).ok_or_else(|| table.fault("location", "this is no place on Earth", fix))
}

/// Gives `items` to `region`, without repeats. Refuses any that another region has.
fn claim<T: Clone + Eq + Hash>(
    owners: &mut HashMap<T, Name>,
    items: Vec<At<T>>,
    region: &Name,
) -> Result<Vec<T>, Fault> {
    let mut claimed = Vec::new();
    for item in items {
        match owners.insert(item.value.clone(), region.clone()) {
            None => claimed.push(item.value),
            Some(owner) if owner == *region => {}
            Some(owner) => {
                let problem = format!("regions `{owner}` and `{region}` both list this");
                return Err(
                    item.fault(problem, "a client has one region; remove it from the other")
                );
            }
        }
    }
    Ok(claimed)
}

impl FromText for Territory {
    const KIND: &'static str = "a country code";
    const FIX: &'static str = "use the two letters of ISO 3166, like \"US\", or a subdivision, like \
        \"US-CA\"; the United Kingdom is \"GB\", Sweden \"SE\", Switzerland \"CH\" and Greece \"GR\"; for Europe, write continents = [\"EU\"]";

    fn from_text(text: &str) -> Option<Self> {
        Self::parse(text).filter(|it| it.country.is_country())
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Continent([u8; 2]);

impl FromText for Continent {
    const KIND: &'static str = "a continent code";
    const FIX: &'static str = "choose from AF, AN, AS, EU, NA, OC and SA";

    fn from_text(text: &str) -> Option<Self> {
        let code: [u8; 2] = text.to_ascii_uppercase().as_bytes().try_into().ok()?;
        [b"AF", b"AN", b"AS", b"EU", b"NA", b"OC", b"SA"].contains(&&code).then_some(Self(code))
    }
}
