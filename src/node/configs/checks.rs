//! What a node finds out about a config before it takes it.

use std::time::Duration;

use anyhow::{bail, ensure};
use futures_util::future::join_all;
use prometheus::Registry;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::config::{Config, EdgeId, Node, Origin, Service};
use crate::fleet::Secret;
use crate::node::keyring::Keyring;

/// Refuses a config that leaves this node out, and names what only a restart can change.
pub fn needs_restart(
    old: &Config,
    new: &Config,
    running: &Node,
    keyring: &Keyring,
) -> anyhow::Result<Vec<String>> {
    let node = match old.router_named(&running.name) {
        Some(_) => new.router_named(&running.name).map(|id| &new[id].node),
        None => new.edge_named(&running.name).map(|id| &new[id].node),
    };
    let Some(node) = node else {
        bail!(
            "{} no longer lists `{}`; put it back, or stop this node",
            new.path.display(),
            running.name
        );
    };
    // Without `listen`, a node binds its `addresses`.
    let listen_key = if node.addresses == running.addresses { "listen" } else { "addresses" };
    let changes = [
        (listen_key, node.listen != running.listen),
        ("ports", node.ports != running.ports),
        ("admin", node.admin != running.admin),
        (
            "cache",
            new.edge_named(&running.name)
                .zip(old.edge_named(&running.name))
                .is_some_and(|(now, then)| new[now].cache != old[then].cache),
        ),
        ("state_dir", new.state_dir != old.state_dir),
        ("secret_file", Secret::load(new).is_ok_and(|secret| !keyring.knows(&secret))),
        ("tls", new.tls.is_some() != old.tls.is_some()),
        ("tls.http3", new.has_http3() != old.has_http3()),
        ("limits", new.limits != old.limits),
        ("dns.workers", new.dns.workers != old.dns.workers),
        ("dns.encrypted", new.dns.encrypted != old.dns.encrypted),
        ("dns.xdp", new.dns.xdp != old.dns.xdp),
        ("log", new.log != old.log),
        ("peering.kademlia", new.directory.dht.is_some() != old.directory.dht.is_some()),
        (
            "peering.dht",
            new.directory.dht.zip(old.directory.dht).is_some_and(|(new, old)| new != old),
        ),
        ("forward_proxy", new.web().is_some() && old.web().is_none()),
        ("sibling", (new.has_icp() && !old.has_icp()) || (new.has_htcp() && !old.has_htcp())),
        ("peering.digests", new.directory.digests != old.directory.digests),
    ];
    Ok(changes.iter().filter(|(_, changed)| *changed).map(|(key, _)| key.to_string()).collect())
}

/// Refuses a config that moves a service to origins which this edge cannot reach.
pub async fn reach_new_origins(old: &Config, new: &Config, own: EdgeId) -> anyhow::Result<()> {
    let answers = async |origin: &Origin, within: Duration| {
        let port = origin
            .authority
            .port_u16()
            .unwrap_or(if origin.scheme == http::uri::Scheme::HTTPS { 443 } else { 80 });
        matches!(
            timeout(
                within,
                TcpStream::connect((origin.authority.host().trim_matches(['[', ']']), port))
            )
            .await,
            Ok(Ok(_))
        )
    };
    let check = async |service: &Service| {
        let all = [&service.origin]
            .into_iter()
            .chain(&service.backup_origins)
            .map(|it| answers(it, service.cache.connect_timeout));
        ensure!(
            join_all(all).await.contains(&true),
            "it cannot connect to {}, the new origin of `{}`",
            service.origin,
            service.name
        );
        Ok(())
    };
    let has_moved = |it: &&Service| {
        it.steering.allows(new[own].region)
            && old.service_named(&it.name).is_some_and(|id| old[id].origin != it.origin)
    };
    join_all(new.services.iter().filter(has_moved).map(check)).await.into_iter().collect()
}

/// The answers that clients have had, and those of them that were failures.
pub fn answers_and_errors(registry: &Registry) -> (f64, f64) {
    const FAMILIES: [&str; 3] = [
        "waypost_cache_responses_total",
        "waypost_redirect_responses_total",
        "waypost_dns_queries_total",
    ];
    let families = registry.gather();
    let series =
        families.iter().filter(|it| FAMILIES.contains(&it.name())).flat_map(|it| it.get_metric());
    series.fold((0.0, 0.0), |(all, errors), series| {
        let is_error = series.get_label().iter().any(|it| {
            it.name() == "code" && (it.value().starts_with('5') || it.value() == "SERVFAIL")
        });
        let count = series.get_counter().get_value();
        (all + count, errors + if is_error { count } else { 0.0 })
    })
}
