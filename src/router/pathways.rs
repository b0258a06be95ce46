//! The steering manifest of HLS and DASH Content Steering: which of its pathways a player should use now.

use serde_json::{Value, json};

use super::snapshot::Snapshot;
use crate::config::EdgeId;
use crate::placement::KeyId;
use crate::routing::location::{Way, pathway_of};
use crate::routing::target::Addressed;
use crate::routing::{Channel, Decision, Query};
use crate::text::percent_decoded;

/// An edge takes no more players from the first load on, and sheds those past the second.
const FULL: f64 = 0.8;
const SHEDS_AT: f64 = 0.9;
const MAX_TTL: u32 = 10;
const MAX_PATHWAYS: usize = 16;
const MAX_CANDIDATES: usize = 64;

/// `query` lists the pathways that the player's manifest has, and may name the one in use.
pub fn manifest(snapshot: &Snapshot, way: Way, query: &str) -> Value {
    let (config, table) = (&snapshot.config, &snapshot.table);
    let parameter = |name: &str| {
        let value = query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
        Some(
            String::from_utf8_lossy(&percent_decoded(value.as_bytes()))
                .trim_matches('"')
                .to_owned(),
        )
    };
    let names = parameter("pathways").unwrap_or_default();
    let listed: Vec<_> =
        names.split(',').take(MAX_PATHWAYS).filter_map(|name| config.edge_named(name)).collect();
    let in_use = parameter("_HLS_pathway")
        .or_else(|| parameter("_DASH_pathway"))
        .and_then(|name| config.edge_named(&name))
        .or(listed.first().copied());
    let query = Query {
        key: KeyId::new(&names),
        region: snapshot.locator.explain(way.client).region,
        channel: Channel::Redirect,
    };
    let (none, unfit) = (Decision::default(), snapshot.addresses.lacking(way.client));
    let offered: Vec<_> = table
        .ranked(Some(way.service), query, &none)
        .filter(|edge| !unfit.contains(edge))
        .collect();

    // Only the players that are too many leave, or all would move at once.
    let stays = |edge| table.load(edge).is_none_or(|load| fastrand::f64() * load < SHEDS_AT);
    let standing = |&edge: &EdgeId| {
        let has_room = if Some(edge) == in_use {
            stays(edge)
        } else {
            table.load(edge).is_none_or(|load| load < FULL)
        };
        let distance = offered.iter().position(|&it| config[it].region == config[edge].region);
        (
            !offered.contains(&edge),
            !has_room,
            distance,
            Some(edge) != in_use,
            !listed.contains(&edge),
        )
    };
    // Another edge can be reached as a copy of a listed pathway, under another host.
    let base = listed.first().filter(|_| way.addressed == Addressed::ByName);
    let is_cloned = |edge: &&EdgeId| {
        !listed.contains(edge)
            && base.is_some_and(|&base| config[base].ports == config[**edge].ports)
    };
    let mut ranked: Vec<_> = listed
        .iter()
        .chain(offered.iter().filter(is_cloned).take(MAX_CANDIDATES))
        .chain(in_use.iter().filter(is_cloned))
        .copied()
        .collect();
    ranked.sort_by_cached_key(standing);
    let best = ranked.first().copied().filter(|best| !listed.contains(best));
    ranked.retain(|edge| listed.contains(edge));

    let mut priority: Vec<_> =
        best.iter().chain(&ranked).map(|&edge| config[edge].name.to_string()).collect();
    priority.extend(config[way.service].steering.overflow.iter().map(pathway_of));
    if let Some(at) = snapshot
        .divert(way.service, query, Some(way.client))
        .and_then(|other| priority.iter().position(|it| *it == pathway_of(other)))
    {
        priority[..=at].rotate_right(1);
    }
    let mut manifest = json!({"VERSION": 1, "TTL": config.ttl_of(way.service).clamp(1, MAX_TTL), "PATHWAY-PRIORITY": priority});
    if let Some((edge, &base)) = best.zip(base) {
        let host = config.domain_of(&config[way.service]).child(&config[edge].name);
        manifest["PATHWAY-CLONES"] = json!([{"BASE-ID": config[base].name, "ID": config[edge].name, "URI-REPLACEMENT": {"HOST": host}}]);
    }
    manifest
}
