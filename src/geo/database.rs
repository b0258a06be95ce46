//! Reads a database in the MaxMind format into the networks that regions claim.

use std::collections::HashMap;

use ipnet::IpNet;
use maxminddb::{LookupResult, MaxMindDbError, PathElement, Reader, WithinOptions};

use super::code::{Code, Territory};
use super::continents;
use super::coordinates::Coordinates;
use super::rule::{Place, Rule};

/// Several times the largest city database. A damaged tree can have paths without end.
const MAX_NETWORKS: usize = 100_000_000;

/// Every network of the database that is in a claimed country or continent, or has a nearest region.
pub fn places<R: Copy>(database: &[u8], claims: &Claims<R>) -> Result<Vec<Place<R>>, Error> {
    let reader = Reader::from_source(database)?;
    let mut places = Vec::new();
    // Millions of networks share a few records, and decoding is most of the work.
    let mut records = foldhash::HashMap::default();
    let (mut has_locations, mut has_subdivisions, mut has_coordinates) = (false, false, false);
    let everything = WithinOptions::default().include_networks_without_data();
    for (count, entry) in reader.networks(everything)?.enumerate() {
        if count == MAX_NETWORKS {
            return Err(Error::TooLarge);
        }
        let entry = entry?;
        let Some(offset) = entry.offset() else { continue };
        let claim = *records.entry(offset).or_insert_with(|| {
            let location = Location::of(&entry);
            has_locations |= location.country.or(location.continent).is_some();
            has_subdivisions |= location.subdivisions[0].is_some();
            has_coordinates |= location.coordinates.is_some();
            claims.on(location)
        });
        if let Some((region, rule)) = claim {
            let network = entry.network()?;
            if let Ok(network) = IpNet::new(network.ip(), network.prefix()) {
                places.push(Place { network, region, rule });
            }
        }
    }
    match () {
        () if !has_locations && !has_coordinates => Err(Error::NoCountries),
        () if !has_subdivisions && claims.countries.keys().any(|it| !it.is_whole()) => {
            Err(Error::NoSubdivisions)
        }
        () if !has_coordinates && !claims.locations.is_empty() => Err(Error::NoCoordinates),
        () => Ok(places),
    }
}

/// The region that each country and continent belongs to.
#[derive(Debug)]
pub struct Claims<R> {
    pub countries: HashMap<Territory, R>,
    pub continents: HashMap<Code, R>,
    /// For what neither claims.
    pub locations: Vec<(Coordinates, R)>,
}

impl<R: Copy> Claims<R> {
    fn on(&self, location: Location) -> Option<(R, Rule)> {
        let by_country = |code| Some((*self.countries.get(&code)?, Rule::Country(code)));
        let by_continent = |code| Some((*self.continents.get(&code)?, Rule::Continent(code)));
        let narrowest_first =
            location.subdivisions.into_iter().rev().chain([location.country.map(Territory::whole)]);
        let nearest = || Some((location.coordinates?.nearest(&self.locations)?, Rule::Nearest));
        narrowest_first
            .flatten()
            .find_map(by_country)
            .or_else(|| location.continent.and_then(by_continent))
            .or_else(nearest)
    }
}

/// Why a database cannot be used. The caller adds which file.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "it is not a whole MaxMind-format database ({0}); download the .mmdb file again, and \
         unpack it if it came as .gz or .tar.gz"
    )]
    Damaged(#[from] MaxMindDbError),
    #[error("it has more than {MAX_NETWORKS} networks; use a country database")]
    TooLarge,
    #[error(
        "no record in it has `country.iso_code` or `country_code`; use a country or city database"
    )]
    NoCountries,
    #[error(
        "no record in it has the code of a subdivision; use a city database, or list whole countries"
    )]
    NoSubdivisions,
    #[error(
        "no record in it has a latitude; use a city database, or remove the regions' `location`"
    )]
    NoCoordinates,
}

#[derive(Clone, Copy)]
struct Location {
    country: Option<Code>,
    continent: Option<Code>,
    /// The wider first, as England is before Kent.
    subdivisions: [Option<Territory>; 2],
    coordinates: Option<Coordinates>,
}

impl Location {
    fn of(entry: &LookupResult<'_, &[u8]>) -> Self {
        let code = |path: &[&str]| {
            let path: Vec<_> = path.iter().map(|key| PathElement::Key(key)).collect();
            // Publishers give the same key different types, so a mismatch only means "not here".
            Code::new(entry.decode_path::<&str>(&path).ok()??)
        };
        let continent = code(&["continent", "code"])
            .or_else(|| code(&["continent_code"]))
            .or_else(|| code(&["continent"]));
        let country = code(&["country", "iso_code"])
            .or_else(|| code(&["country_code"]))
            .or_else(|| code(&["country"]))
            // Where the owner is registered is a guess, and must not overrule a known continent.
            .or_else(|| code(&["registered_country", "iso_code"]).filter(|_| continent.is_none()));
        let text = |path: &[PathElement]| entry.decode_path::<&str>(path).ok().flatten();
        let subdivisions = [0, 1].map(|level| {
            let nested = [
                PathElement::Key("subdivisions"),
                PathElement::Index(level),
                PathElement::Key("iso_code"),
            ];
            let flat = || text(&[PathElement::Key("region_code")]).filter(|_| level == 0);
            Territory::part(country?, text(&nested).or_else(flat)?)
        });
        let degrees = |name| {
            let path = [PathElement::Key("location"), PathElement::Key(name)];
            [&path[..], &path[1..]].into_iter().find_map(|path| {
                let single = || entry.decode_path::<f32>(path).ok().flatten().map(f64::from);
                entry
                    .decode_path::<f64>(path)
                    .ok()
                    .flatten()
                    .or_else(single)
                    .or_else(|| text(path)?.parse().ok())
            })
        };
        let coordinates =
            degrees("latitude").and_then(|north| Coordinates::new(north, degrees("longitude")?));
        Self {
            country,
            continent: continent.or_else(|| continents::of(country?)),
            subdivisions,
            coordinates,
        }
    }
}
