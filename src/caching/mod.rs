//! The rules of a shared HTTP cache (RFC 9111), with no sockets and no clock.

pub mod compression;
pub mod conditional;
pub mod directives;
pub mod eviction;
pub mod freshness;
pub mod headers;
pub mod invalidation;
pub mod links;
pub mod personal;
pub mod pix;
pub mod policy;
pub mod range;
pub mod relay;
pub mod selection;
pub mod storable;
pub mod time;
pub mod vary;

/// Builds a header map from `name: value` lines.
#[cfg(test)]
pub fn fields(lines: &[&str]) -> http::HeaderMap {
    let field = |line: &&str| {
        let (name, value) = line.split_once(':').unwrap();
        (name.parse::<http::HeaderName>().unwrap(), value.trim().as_bytes().try_into().unwrap())
    };
    lines.iter().map(field).collect()
}
