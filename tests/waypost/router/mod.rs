//! The router's HTTP side: the redirect, health, drains, limits and lifecycle.

mod drain;
mod health;
mod lifecycle;
mod limits;
mod overflow;
mod pathways;
mod redirect;
mod services;

use std::collections::BTreeSet;

use crate::support::{Cdn, Reply};

/// Never contacted: these tests stop at the redirect.
const NO_ORIGIN: &str = "http://127.0.0.1:9";
const ALWAYS_UP: &str = "probe = \"none\"";

/// The edge that a redirect by name points to.
#[track_caller]
pub fn edge_of(reply: &Reply) -> String {
    let location = reply.header("location");
    let host = location.split_once("://").unwrap_or_else(|| panic!("no redirect: {reply:?}")).1;
    host.split('.').next().unwrap().into()
}

/// The edges that a router gives 40 different URLs of the service `web` to.
pub async fn edges_offered(cdn: &Cdn, router: &str) -> Vec<String> {
    let mut edges = BTreeSet::new();
    for key in 0..40 {
        edges.insert(edge_of(&cdn.fetch(router, "web", &format!("/{key}")).send().await));
    }
    edges.into_iter().collect()
}
