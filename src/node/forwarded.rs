//! Who the client is, when a trusted proxy stands in between.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use http::header::FORWARDED;
use ipnet::IpNet;

use super::http::Peer;

/// The client behind `peer`: the rightmost address in the forwarding headers that is not trusted.
pub fn client(peer: Peer, headers: &HeaderMap, trusted: &[IpNet]) -> Peer {
    let is_trusted = |address: IpAddr| trusted.iter().any(|network| network.contains(&address));
    let mut client = peer;
    if !is_trusted(peer.address) {
        return client;
    }
    // Most proxies add to X-Forwarded-For and pass on whatever Forwarded the client made up.
    let hops: Vec<Hop> = if headers.contains_key("x-forwarded-for") {
        items(headers, "x-forwarded-for")
            .map(|item| Hop { address: address(item), tls: None })
            .collect()
    } else {
        items(headers, FORWARDED.as_str()).map(Hop::from_forwarded).collect()
    };
    if let Some(scheme) = items(headers, "x-forwarded-proto").last() {
        client.tls = scheme.eq_ignore_ascii_case("https");
    }
    for hop in hops.into_iter().rev() {
        client.tls = hop.tls.unwrap_or(client.tls);
        let Some(address) = hop.address else { break };
        client.address = address;
        if !is_trusted(address) {
            break;
        }
    }
    client
}

struct Hop {
    address: Option<IpAddr>,
    tls: Option<bool>,
}

impl Hop {
    /// One element of RFC 7239.
    fn from_forwarded(element: &str) -> Self {
        let value = |wanted: &str| {
            let mut pairs = element.split(';').filter_map(|pair| pair.trim().split_once('='));
            pairs
                .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
                .map(|(_, value)| value.trim_matches('"'))
        };
        Self {
            address: value("for").and_then(address),
            tls: value("proto").map(|scheme| scheme.eq_ignore_ascii_case("https")),
        }
    }
}

/// Splits before it decodes, so that a client's stray byte cannot hide what a proxy appended.
fn items<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a str> {
    let lines = headers.get_all(name).into_iter();
    let items = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    items.map(|item| str::from_utf8(item).unwrap_or_default().trim())
}

fn address(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse::<SocketAddr>().ok().map(|address| address.ip());
    let address = text.trim_matches(['[', ']']).parse().ok().or_else(with_port)?;
    Some(address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(from: &str, lines: &[(&'static str, &str)]) -> (String, bool) {
        let mut headers = HeaderMap::new();
        for (name, value) in lines {
            headers.append(*name, value.parse().unwrap());
        }
        let peer = Peer { address: from.parse().unwrap(), tls: false };
        let client = client(peer, &headers, &["10.9.0.0/24".parse().unwrap()]);
        (client.address.to_string(), client.tls)
    }

    #[test]
    fn an_untrusted_peer_is_the_client_whatever_it_says() {
        let lines = [("x-forwarded-for", "10.1.0.1"), ("x-forwarded-proto", "https")];
        assert_eq!(seen("10.8.0.1", &lines), ("10.8.0.1".into(), false));
    }

    #[test]
    fn the_rightmost_untrusted_address_counts() {
        let lines = [("x-forwarded-for", "10.1.0.1, 10.2.0.1:5"), ("x-forwarded-for", "10.9.0.7")];
        assert_eq!(seen("10.9.0.1", &lines).0, "10.2.0.1");
        assert_eq!(seen("10.9.0.1", &[("x-forwarded-for", "10.1.0.1, junk")]).0, "10.9.0.1");
    }

    #[test]
    fn forwarded_gives_the_address_and_the_scheme() {
        let line = "for=10.1.0.1, For=\"[2001:db8::1]:47\";proto=HTTPS, for=10.9.0.2;proto=http";
        assert_eq!(seen("10.9.0.1", &[("forwarded", line)]), ("2001:db8::1".into(), true));
    }
}
