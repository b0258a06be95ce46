//! What a change of config would do, and the order in which nodes take it.

use std::fmt::Write;

use anyhow::ensure;
use similar::TextDiff;

use crate::config::{Config, Edge, Name};
use crate::fleet::bundle::Contents;
use crate::placement::KeyId;
use crate::routing::{Channel, Query, Table};

/// Keys for each region.
const SAMPLE: u32 = 5000;

/// Nodes that take a config together.
pub struct Wave {
    pub nodes: Vec<Name>,
    /// Resolvers must first have forgotten what the routers said before.
    pub waits_for_ttl: bool,
}

/// Edges must have a service before routers send them its clients, and keep it until those no longer come.
pub fn waves(old: &Config, new: &Config) -> anyhow::Result<Vec<Wave>> {
    let serves = |config: &Config, edge: &Edge, service: &str| {
        config.service_named(service).is_some_and(|id| config[id].steering.allows(edge.region))
    };
    let (mut early, mut late) = (Vec::new(), Vec::new());
    for edge in new.edges.iter().filter(|edge| edge.is_waypost()) {
        let Some(before) =
            old.edge_named(&edge.name).map(|id| &old[id]).filter(|it| it.is_waypost())
        else {
            continue;
        };
        let changes = new
            .services
            .iter()
            .map(|it| (serves(old, before, &it.name), serves(new, edge, &it.name)));
        let (gains, loses) = (
            changes.clone().any(|it| it == (false, true)),
            changes.clone().any(|it| it == (true, false)),
        );
        ensure!(
            !(gains && loses),
            "{} would gain one service and lose another, and no order is safe for both; apply what it gains first",
            edge.name
        );
        if loses { &mut late } else { &mut early }.push(edge.name.clone());
    }
    let wave = |nodes: &[Name], waits_for_ttl| Wave { nodes: nodes.into(), waits_for_ttl };
    let routers = new
        .routers
        .iter()
        .filter(|it| old.router_named(&it.name).is_some())
        .map(|it| it.name.clone());
    Ok([wave(&early, false), wave(&routers.collect::<Vec<_>>(), false), wave(&late, true)]
        .into_iter()
        .filter(|it| !it.nodes.is_empty())
        .collect())
}

pub fn describe(old: (&Contents, &Config), new: (&Contents, &Config)) -> anyhow::Result<String> {
    let mut text = TextDiff::from_lines(&old.0.config, &new.0.config)
        .unified_diff()
        .context_radius(2)
        .header("running", "new")
        .to_string();
    for (name, file) in &new.0.files {
        match old.0.files.get(name) {
            None => writeln!(text, "{name} is new.")?,
            Some(before) if before.digest != file.digest => writeln!(text, "{name} has changed.")?,
            Some(_) => {}
        }
    }
    writeln!(text, "{:.1}% of keys move to another edge.", 100.0 * moved(old.1, new.1)?)?;
    Ok(text)
}

/// With all edges up and idle, and each region's clients alike.
fn moved(old: &Config, new: &Config) -> anyhow::Result<f64> {
    let (before, after) = (Table::new(old)?, Table::new(new)?);
    let (mut all, mut moved) = (0u32, 0u32);
    for region in old.region_ids() {
        let then = new.region_named(&old[region].name).unwrap_or(new.routing.default_region);
        for key in (0..SAMPLE).map(|number| KeyId::from_parts([number.to_be_bytes()])) {
            let edge = |table: &Table, region| {
                table
                    .route(None, Query { key, region, channel: Channel::Redirect }, || "")
                    .edges()
                    .first()
                    .copied()
            };
            all += 1;
            moved += u32::from(
                edge(&before, region).map(|id| &old[id].name)
                    != edge(&after, then).map(|id| &new[id].name),
            );
        }
    }
    Ok(f64::from(moved) / f64::from(all.max(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(edges: &[(&str, &str)], services: &str) -> Config {
        let edges: String = edges
            .iter()
            .map(|(name, region)| {
                format!("{{ name = '{name}', region = '{region}', addresses = ['::1'] }},")
            })
            .collect();
        let text = format!(
            "zone = 'z'\nregion = [{{ name = 'eu' }}, {{ name = 'us' }}]\nrouter = [{{ name = 'ns', addresses = ['::1'] }}]\nedge = [{edges}]\nservice = [{services}]"
        );
        Config::parse(&text, "".as_ref()).unwrap()
    }

    #[test]
    fn an_edge_that_loses_a_service_goes_after_the_routers() {
        let with = |keys: &str| {
            config(
                &[("e", "eu"), ("u", "us")],
                &format!("{{ name = 's', origin = 'http://o'{keys} }}"),
            )
        };
        let order = |old, new| {
            waves(&with(old), &with(new)).map(|all| {
                all.iter()
                    .map(|it| it.nodes.iter().map(Name::as_str).collect::<String>())
                    .collect::<Vec<_>>()
            })
        };
        assert_eq!(order(", regions = ['eu']", "").unwrap(), ["eu", "ns"]);
        assert_eq!(order(", regions = ['eu']", ", regions = ['us']").unwrap(), ["u", "ns", "e"]);
        assert!(order("", ", regions = ['eu'] }, { name = 't', origin = 'http://o'").is_err());
    }

    #[test]
    fn a_fourth_edge_takes_a_quarter_of_the_keys() {
        let edges = ["a", "b", "c", "d"].map(|name| (name, "eu"));
        assert!(
            (moved(&config(&edges[..3], ""), &config(&edges, "")).unwrap() - 0.25).abs() < 0.02
        );
    }
}
