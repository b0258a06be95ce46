//! Where clients are, by the config's networks, a coverage zone file, measurements and a GeoIP database.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use arc_swap::ArcSwap;

use super::latency::{Placed, Placements};
use crate::config::{Config, RegionId};
use crate::fleet::latency::ClientNetwork;
use crate::geo::database::{self, Claims};
use crate::geo::{
    Code, Conflict, Explanation, GeoMap, Network, Place, Rule, Scoped, Source, Territory, coverage,
};
use crate::text;

/// Of the coverage zone file, and of the database.
const MAX_FILE_BYTES: u64 = 1 << 30;

/// The region of every address, for one config.
#[derive(Debug)]
pub struct Locator {
    map: GeoMap<RegionId>,
    /// `None` without `routing.latency`.
    latency: Option<Latency>,
    warnings: Vec<String>,
}

#[derive(Debug)]
struct Latency {
    placements: ArcSwap<Placements>,
    explore: f64,
    /// Those with an edge that measures.
    regions: Vec<RegionId>,
}

/// Which networks may be sent elsewhere to be measured.
#[derive(Clone, Copy, PartialEq)]
enum Explore {
    Any,
    /// Those that edges have seen. Most resolvers never connect to one.
    Known,
    None,
}

impl Locator {
    /// Reads the files that `[routing]` names. A large database takes seconds.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let mut warnings = Vec::new();
        let mut networks = Vec::new();
        for region in config.region_ids() {
            let listed = |&network| Network { network, region, source: Source::Config };
            networks.extend(config[region].networks.iter().map(listed));
        }
        if let Some(path) = &config.routing.coverage_zones {
            let covered = coverage_zones(config, path, &mut warnings);
            networks.extend(covered.with_context(|| {
                format!("cannot use the coverage zone file {}", path.display())
            })?);
        }
        let places = places(config, &mut warnings)?;
        let map = GeoMap::new(config.routing.default_region, networks, places);
        let measures = |region: &RegionId| {
            config.edges.iter().any(|edge| edge.region == *region && edge.is_waypost())
        };
        let latency = config.routing.latency.then(|| Latency {
            placements: ArcSwap::default(),
            explore: config.routing.explore,
            regions: config.region_ids().filter(measures).collect(),
        });
        Ok(Self { map: map.map_err(|conflict| refusal(config, &conflict))?, latency, warnings })
    }

    /// The region for a request from a client that speaks for itself.
    pub fn region(&self, address: IpAddr) -> RegionId {
        self.steer(address, Explore::Any)
    }

    /// The region for a query from a resolver that sent no subnet.
    pub fn resolver(&self, address: IpAddr) -> RegionId {
        self.steer(address, Explore::Known)
    }

    /// The region of a client subnet that `resolver` sent, and the scope of that answer.
    pub fn subnet(&self, subnet: IpAddr, resolver: IpAddr) -> Scoped<RegionId> {
        let found = self.map.subnet(subnet, resolver);
        let Some(latency) = &self.latency else { return found };
        // Any neighbour that no region lists may be placed on its own.
        let (region, scope) = match self.map.explain(subnet).rule {
            Rule::Network { length, .. } => (found.region, length),
            rule => {
                let is_private = rule == Rule::Private;
                let unmeasured =
                    if is_private { self.steer(resolver, Explore::None) } else { found.region };
                (
                    latency.steer(subnet, unmeasured, Explore::Any),
                    ClientNetwork::from(subnet).prefix_len(),
                )
            }
        };
        let mapping = if subnet.is_ipv6() && subnet.to_canonical().is_ipv4() { 96 } else { 0 };
        Scoped { region, scope: found.scope.max(scope + mapping) }
    }

    /// The region, and the rule that matched. It displays as a phrase, such as `country DE`.
    pub fn explain(&self, address: IpAddr) -> Explanation<RegionId> {
        let found = self.map.explain(address);
        let latency = self.latency.as_ref().filter(|_| !is_listed(&found));
        match latency.and_then(|latency| latency.placed(address)?.moved) {
            Some(it) => Explanation {
                region: it.region,
                rule: Rule::Measured { millis: it.millis, former: it.former },
                ..found
            },
            None => found,
        }
    }

    /// Where a client goes unless it is measured to be nearer elsewhere. `None` if a region lists it.
    pub fn unmeasured(&self, address: IpAddr) -> Option<RegionId> {
        Some(self.map.explain(address)).filter(|found| !is_listed(found)).map(|found| found.region)
    }

    /// The ids in `placements` are those of this locator's config.
    pub fn set_placements(&self, placements: &Placements) {
        if let Some(latency) = &self.latency {
            latency.placements.store(Arc::new(placements.clone()));
        }
    }

    fn steer(&self, address: IpAddr, explore: Explore) -> RegionId {
        let Some(latency) = &self.latency else { return self.map.region(address) };
        let found = self.map.explain(address);
        if is_listed(&found) { found.region } else { latency.steer(address, found.region, explore) }
    }

    /// What is allowed but has no effect, each with what to do.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

impl Latency {
    fn placed(&self, address: IpAddr) -> Option<Placed> {
        self.placements.load().get(&address.into()).copied()
    }

    fn steer(&self, address: IpAddr, unmeasured: RegionId, explore: Explore) -> RegionId {
        let placed = self.placed(address);
        let region = placed.and_then(|it| it.moved).map_or(unmeasured, |moved| moved.region);
        let may_explore =
            explore == Explore::Any || (explore == Explore::Known && placed.is_some());
        if !may_explore || fastrand::f64() >= self.explore {
            return region;
        }
        let is_due = |other: &&RegionId| {
            **other != region && !placed.is_some_and(|it| it.is_measured_from(**other))
        };
        // At random, so that a region which is down does not hold up the rest.
        let due = || self.regions.iter().filter(is_due);
        due().nth(fastrand::usize(..due().count().max(1))).copied().unwrap_or(region)
    }
}

fn is_listed(found: &Explanation<RegionId>) -> bool {
    matches!(found.rule, Rule::Network { .. })
}

fn coverage_zones(
    config: &Config,
    path: &Path,
    warnings: &mut Vec<String>,
) -> anyhow::Result<Vec<Network<RegionId>>> {
    let (mut networks, mut unknown) = (Vec::new(), Vec::new());
    for zone in coverage::parse(&text::read(path, MAX_FILE_BYTES)?)? {
        match config.region_named(zone.name.trim()) {
            Some(region) => {
                let listed = |network| Network { network, region, source: Source::CoverageZones };
                networks.extend(zone.networks.into_iter().map(listed));
            }
            None if zone.networks.is_empty() => {}
            None => unknown.push(format!("`{}`", zone.name.escape_debug())),
        }
    }
    // Such files often come from a network team, and cover sites that have no cache yet.
    if !unknown.is_empty() {
        let fix = format!("add a [[region]] of the same name for {}", unknown.join(", "));
        if networks.is_empty() {
            bail!("none of its zones is a region; {fix}");
        }
        warnings.push(format!("{}: zones that are no region are skipped; {fix}", path.display()));
    }
    Ok(networks)
}

fn places(config: &Config, warnings: &mut Vec<String>) -> anyhow::Result<Vec<Place<RegionId>>> {
    let regions = || config.region_ids().map(|id| (&config[id], id));
    let continent = |code: &[u8; 2]| Code::new(str::from_utf8(code).ok()?);
    let claims = Claims {
        countries: regions()
            .flat_map(|(it, id)| it.countries.iter().map(move |code| (*code, id)))
            .collect(),
        continents: regions()
            .flat_map(|(it, id)| {
                it.continents.iter().filter_map(continent).map(move |code| (code, id))
            })
            .collect(),
        locations: regions().filter_map(|(it, id)| Some((it.location?, id))).collect(),
    };
    let has_claims = !claims.countries.is_empty()
        || !claims.continents.is_empty()
        || !claims.locations.is_empty();
    let Some(path) = &config.routing.geoip else {
        if has_claims {
            let warning = "`location`, `countries` and `continents` match nobody without a database; \
                           set `geoip` in [routing]";
            warnings.push(warning.into());
        }
        return Ok(Vec::new());
    };
    if !has_claims && territories_in_rules(config).next().is_none() {
        let warning =
            "`geoip` has no effect; give a region `countries`, `continents` or a `location`";
        warnings.push(warning.into());
    }
    read_database(path, &claims)
}

pub(super) fn territories_in_rules(config: &Config) -> impl Iterator<Item = Territory> {
    let rules = config.services.iter().flat_map(|service| &service.rules);
    rules
        .flat_map(|rule| [&rule.when].into_iter().chain(&rule.unless))
        .flat_map(|it| it.territories())
}

pub(super) fn read_database<R: Copy>(
    path: &Path,
    claims: &Claims<R>,
) -> anyhow::Result<Vec<Place<R>>> {
    let read = || {
        if std::fs::metadata(path)?.len() > MAX_FILE_BYTES {
            bail!("it is larger than 1 GiB; use a country database");
        }
        Ok(database::places(&std::fs::read(path)?, claims)?)
    };
    read().with_context(|| format!("cannot use the GeoIP database {}", path.display()))
}

fn refusal(config: &Config, conflict: &Conflict<RegionId>) -> anyhow::Error {
    let file = match (conflict.source, &config.routing.coverage_zones) {
        (Source::CoverageZones, Some(path)) => path,
        _ => &config.path,
    };
    let [first, second] = conflict.regions.map(|region| &config[region].name);
    anyhow!(
        "{}: {} is in both `{first}` and `{second}`; a client has one region, so remove it from \
         the other",
        file.display(),
        conflict.network
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(coverage_zones: &str) -> anyhow::Result<Locator> {
        let folder = tempfile::tempdir()?;
        std::fs::write(folder.path().join("czf.json"), coverage_zones)?;
        let text = r#"
            zone = "cdn.test"
            routing = { coverage_zones = "czf.json" }
            region = [{ name = "eu", networks = ["10.1.0.0/16"] }, { name = "us" }]
        "#;
        Locator::load(&Config::parse(text, &folder.path().join("cdn.toml"))?)
    }

    #[test]
    fn the_longest_prefix_wins_whichever_file_lists_it() {
        let zones = r#"{"coverageZones": {"US": {"network": ["10.0.0.0/8", "10.1.2.0/24"]}}}"#;
        let locator = load(zones).unwrap();
        let regions =
            ["10.2.0.1", "10.1.0.1", "10.1.2.1"].map(|ip| locator.region(ip.parse().unwrap()).0);
        assert_eq!(regions, [1, 0, 1]);
        assert!(locator.warnings().is_empty());
    }

    #[test]
    fn a_zone_that_is_no_region_is_named_and_alone_it_is_refused() {
        let lost = r#""asia": {"network": ["10.3.0.0/16"]}"#;
        let known = r#""us": {"network6": ["2001:db8::/32"]}"#;
        let locator = load(&format!(r#"{{"coverageZones": {{{lost}, {known}}}}}"#)).unwrap();
        assert!(locator.warnings()[0].contains("`asia`"));
        let error = load(&format!(r#"{{"coverageZones": {{{lost}}}}}"#)).unwrap_err();
        assert!(format!("{error:#}").contains("czf.json: none of its zones is a region"));
    }

    #[test]
    fn a_listed_network_beats_a_measurement_and_no_scope_covers_one_that_may_move() {
        let text = "zone = 'cdn.test'
            routing = { latency = true, explore = 0.5 }
            region = [{ name = 'eu', networks = ['8.0.0.0/16'] }, { name = 'us' }]
            edge = [{ name = 'e', region = 'eu', addresses = ['::1'] }, { name = 'u', region = 'us', addresses = ['::2'] }]";
        let config = Config::parse(text, "cdn.toml".as_ref()).unwrap();
        let stored =
            serde_json::from_str(r#"[["8.0.0.0", "us", 9, 90], ["8.1.0.0", "us", 9, 90]]"#);
        let learner = crate::routing::latency::Learner::new(
            &config,
            stored.unwrap(),
            std::time::Instant::now(),
        );
        let locator = Locator::load(&config).unwrap();
        locator.set_placements(learner.placements());
        let [listed, moved, unknown] =
            ["8.0.0.1", "8.1.0.1", "8.2.0.1"].map(|it| it.parse().unwrap());
        assert_eq!(
            locator.explain(moved).to_string(),
            "measured at 9 ms, against 90 ms to its former region"
        );
        assert_eq!([listed, moved, unknown].map(|it| locator.subnet(it, it).scope), [16, 24, 24]);
        fastrand::seed(1);
        let in_us = |steer: &dyn Fn() -> RegionId| (0..1000).filter(|_| steer().0 == 1).count();
        assert_eq!(
            [in_us(&|| locator.region(listed)), in_us(&|| locator.resolver(unknown))],
            [0, 0]
        );
        assert!((400..600).contains(&in_us(&|| locator.region(unknown))));
    }

    #[test]
    fn a_network_in_two_zones_is_refused() {
        let both = r#"{"network": ["10.3.0.0/16"]}"#;
        let error = load(&format!(r#"{{"coverageZones": {{"eu": {both}, "us": {both}}}}}"#));
        assert!(error.unwrap_err().to_string().contains("10.3.0.0/16 is in both `eu` and `us`"));
    }
}
