//! Where clients are, by the config's networks, a coverage zone file and a GeoIP database.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, anyhow, bail};

use crate::config::{Config, Region, RegionId};
use crate::geo::database::{self, Claims};
use crate::geo::{Code, Conflict, Explanation, GeoMap, Network, Place, Scoped, Source, coverage};
use crate::text;

/// Of the coverage zone file, and of the database.
const MAX_FILE_BYTES: u64 = 1 << 30;

/// The region of every address, for one config.
#[derive(Debug)]
pub struct Locator {
    map: GeoMap<RegionId>,
    warnings: Vec<String>,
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
        Ok(Self { map: map.map_err(|conflict| refusal(config, &conflict))?, warnings })
    }

    /// The region of a client that speaks for itself.
    pub fn region(&self, address: IpAddr) -> RegionId {
        self.map.region(address)
    }

    /// The region of a client subnet that `resolver` sent, and the scope of that answer.
    pub fn subnet(&self, subnet: IpAddr, resolver: IpAddr) -> Scoped<RegionId> {
        self.map.subnet(subnet, resolver)
    }

    /// The region, and the rule that matched. It displays as a phrase, such as `country DE`.
    pub fn explain(&self, address: IpAddr) -> Explanation<RegionId> {
        self.map.explain(address)
    }

    /// What is allowed but has no effect, each with what to do.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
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
    let claimed = |codes: fn(&Region) -> &[[u8; 2]]| {
        let of = |id| codes(&config[id]).iter().map(move |code| (code, id));
        let all = config.region_ids().flat_map(of);
        all.filter_map(|(code, id)| Some((Code::new(str::from_utf8(code).ok()?)?, id))).collect()
    };
    let claims =
        Claims { countries: claimed(|r| &r.countries), continents: claimed(|r| &r.continents) };
    let has_claims = !claims.countries.is_empty() || !claims.continents.is_empty();
    let Some(path) = &config.routing.geoip else {
        if has_claims {
            let warning = "`countries` and `continents` match nobody without a database; set \
                           `geoip` in [routing]";
            warnings.push(warning.into());
        }
        return Ok(Vec::new());
    };
    if !has_claims {
        let warning = "`geoip` has no effect; give a region `countries` or `continents`";
        warnings.push(warning.into());
    }
    let read = || {
        if std::fs::metadata(path)?.len() > MAX_FILE_BYTES {
            bail!("it is larger than 1 GiB; use a country database");
        }
        Ok(database::places(&std::fs::read(path)?, &claims)?)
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
    fn a_network_in_two_zones_is_refused() {
        let both = r#"{"network": ["10.3.0.0/16"]}"#;
        let error = load(&format!(r#"{{"coverageZones": {{"eu": {both}, "us": {both}}}}}"#));
        assert!(error.unwrap_err().to_string().contains("10.3.0.0/16 is in both `eu` and `us`"));
    }
}
