//! The forward proxy's keys: `/host/path?query`, with the port unless it is 80.

use http::uri::{Authority, Scheme};
use http::{Method, StatusCode, Uri};

use crate::config::Destinations;

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error(
        "this is a proxy; ask for a whole http:// URL with no user name, or CONNECT to a host and port"
    )]
    NoUrl,
    #[error("this proxy does not connect to port {0}")]
    Port(u16),
}

impl Refusal {
    pub fn status(self) -> StatusCode {
        if self == Self::NoUrl { StatusCode::BAD_REQUEST } else { StatusCode::FORBIDDEN }
    }
}

pub fn key(method: &Method, uri: &Uri, destinations: &Destinations) -> Result<String, Refusal> {
    let is_tunnel = method == Method::CONNECT;
    let authority =
        uri.authority().filter(|_| uri.scheme() == (!is_tunnel).then_some(&Scheme::HTTP));
    let authority =
        authority.filter(|it| !is_tunnel || it.port().is_some()).ok_or(Refusal::NoUrl)?;
    let port = port_of(authority, destinations)?;
    let mut key = String::with_capacity(
        authority.as_str().len() + uri.path_and_query().map_or(0, |it| it.as_str().len()) + 2,
    );
    key.extend(["/", authority.host()]);
    key.make_ascii_lowercase();
    if port != 80 {
        key.extend([":", itoa::Buffer::new().format(port)]);
    }
    key.push_str(if uri.path().starts_with('/') { uri.path() } else { "/" });
    key.extend(uri.query().into_iter().flat_map(|query| ["?", query]));
    Ok(key)
}

/// The host with its port, and the path with its query.
pub fn split(key: &str) -> (&str, &str) {
    let rest = key.strip_prefix('/').unwrap_or(key);
    rest.split_at(rest.find('/').unwrap_or(rest.len()))
}

pub fn port_of(authority: &Authority, destinations: &Destinations) -> Result<u16, Refusal> {
    let port = match authority
        .as_str()
        .strip_prefix(authority.host())
        .filter(|_| !authority.host().is_empty() && !authority.as_str().contains('@'))
    {
        Some("" | ":") => 80,
        Some(_) => authority.port_u16().ok_or(Refusal::NoUrl)?,
        None => return Err(Refusal::NoUrl),
    };
    if destinations.ports.contains(&port) { Ok(port) } else { Err(Refusal::Port(port)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_has_one_key_and_a_port_is_checked_in_any_spelling() {
        let destinations = Destinations { ports: vec![80, 443], private: Vec::new() };
        let of = |method, uri: &str| key(&method, &uri.parse().unwrap(), &destinations);
        assert_eq!(of(Method::GET, "HTTP://A.test:080?Q").unwrap(), "/a.test/?Q");
        assert_eq!(of(Method::GET, "http://[2001:DB8::1]:443/A").unwrap(), "/[2001:db8::1]:443/A");
        assert_eq!(of(Method::CONNECT, "a.test:443").unwrap(), "/a.test:443/");
        assert_eq!(of(Method::CONNECT, "a.test:025"), Err(Refusal::Port(25)));
        for uri in [
            "/a",
            "https://a.test/",
            "http://u@a.test/",
            "http://a.test:80@a.test/",
            "http://a.test:65616/",
            "a.test:80",
        ] {
            assert_eq!(of(Method::GET, uri), Err(Refusal::NoUrl), "{uri}");
        }
        assert_eq!(split("/a.test:443/b/c"), ("a.test:443", "/b/c"));
    }
}
