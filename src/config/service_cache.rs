//! A service's keys for caching and for its origin.

use std::path::PathBuf;
use std::time::Duration;

use super::{Fault, Table};
use crate::caching::policy::{Policy, TtlOverride};

pub(super) const LONGEST_TTL: Duration = Duration::from_hours(3650 * 24);

#[derive(Debug, Clone, PartialEq)]
pub struct ServiceCache {
    pub policy: Policy,
    /// Roots for the origin's certificate, in place of the system's.
    pub origin_ca: Option<PathBuf>,
    pub connect_timeout: Duration,
    /// The longest silence of the origin, before its response or within it.
    pub origin_timeout: Duration,
}

impl ServiceCache {
    pub(super) fn read(table: &mut Table, usual: Policy) -> Result<Self, Fault> {
        let mut ttl =
            |key, usual| Ok(table.within(key, Duration::ZERO..=LONGEST_TTL)?.unwrap_or(usual));
        let policy = Policy {
            default_ttl: ttl("default_ttl", usual.default_ttl)?,
            error_ttl: ttl("error_ttl", usual.error_ttl)?,
            max_stale: ttl("max_stale", usual.max_stale)?,
            ttl_overrides: table.tables("ttl_overrides", ttl_override)?,
            store_set_cookie: table.or("store_set_cookie", usual.store_set_cookie)?,
            honor_client_no_cache: table
                .or("honor_client_no_cache", usual.honor_client_no_cache)?,
        };
        let mut timeout = |key, seconds| {
            let range = Duration::from_millis(100)..=Duration::from_hours(1);
            Ok(table.within(key, range)?.unwrap_or(Duration::from_secs(seconds)))
        };
        Ok(Self {
            policy,
            connect_timeout: timeout("connect_timeout", 5)?,
            origin_timeout: timeout("origin_timeout", 60)?,
            origin_ca: table.optional("origin_ca")?,
        })
    }
}

fn ttl_override(table: &mut Table) -> Result<TtlOverride, Fault> {
    let pattern: String = table.required("path")?;
    if !pattern.starts_with(['/', '*']) || pattern.contains(['?', ' ']) || !pattern.is_ascii() {
        let fix = "write it like \"/live/*.m3u8\" or \"*.css\": percent-encoded, with no query";
        return Err(table.fault("path", "this pattern can match no path", fix));
    }
    let ttl = table.required("ttl")?;
    if ttl > LONGEST_TTL {
        return Err(table.fault("ttl", "`ttl` is out of range", "choose at most 3650d"));
    }
    Ok(TtlOverride { pattern: pattern.as_str().into(), ttl })
}
