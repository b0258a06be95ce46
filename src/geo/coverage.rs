//! Reads Traffic Router's coverage zone file.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, Visitor};

/// The zones of the file, in its order. Keys that routing has no use for are skipped.
pub fn parse(text: &str) -> Result<Vec<CoverageZone>, Error> {
    Ok(serde_json::from_str::<File>(text)?.zones.0)
}

/// A named list of networks of both families.
#[derive(Debug)]
pub struct CoverageZone {
    pub name: String,
    pub networks: Vec<IpNet>,
}

/// Why the text is not a coverage zone file. The caller adds which file.
#[derive(Debug, thiserror::Error)]
#[error(r#"{0}; the form is {{"coverageZones": {{"REGION": {{"network": ["10.1.0.0/16"]}}}}}}"#)]
pub struct Error(#[from] serde_json::Error);

#[derive(Deserialize)]
#[serde(expecting = "an object with `coverageZones`")]
struct File {
    #[serde(rename = "coverageZones")]
    zones: Zones,
}

/// Not a map, which would silently drop the first of two zones with one name.
struct Zones(Vec<CoverageZone>);

impl<'de> Deserialize<'de> for Zones {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Zones {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object with a key for each zone")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, lists)) = map.next_entry::<String, Lists>()? {
            let both = lists.network.into_iter().chain(lists.network6).flatten();
            self.0.push(CoverageZone { name, networks: both.map(|entry| entry.0).collect() });
        }
        Ok(self)
    }
}

#[derive(Deserialize)]
#[serde(expecting = "an object with `network` or `network6`")]
struct Lists {
    network: Option<Vec<Entry>>,
    network6: Option<Vec<Entry>>,
}

struct Entry(IpNet);

impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let text = text.trim();
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| de::Error::custom(format!("{text:?} is not a network")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_inner_key_is_optional_and_unknown_ones_are_skipped() {
        let zones = parse(
            r#"{"revision": "7", "coverageZones": {
                "a": {"network": ["10.0.0.0/8", " 10.1.1.1 "], "network6": ["2001:db8::/32"]},
                "b": {"network": null, "coordinates": {"latitude": 1.5, "longitude": 2}},
                "a": {"network6": ["::1/128"]}, "c": {}}}"#,
        );
        let sizes: Vec<_> =
            zones.unwrap().into_iter().map(|z| (z.name, z.networks.len())).collect();
        assert_eq!(sizes, [("a".into(), 3), ("b".into(), 0), ("a".into(), 1), ("c".into(), 0)]);
    }

    #[test]
    fn a_bad_network_is_refused_with_its_line() {
        let error = parse("{\"coverageZones\": {\"a\":\n{\"network\": [\"10.0.0.0/33\"]}}}");
        let message = error.unwrap_err().to_string();
        assert!(message.contains(r#""10.0.0.0/33" is not a network at line 2"#), "{message}");
    }
}
