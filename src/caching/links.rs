//! Turns the origin's own URLs in a response's fields into those that the client can use.
//!
//! Stored copies keep what the origin sent, since each client may have asked under another name.

use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue};

/// Where one client sees the origin's paths.
pub struct Mapping<'a> {
    pub origin: &'a Authority,
    /// Its other names: those of its backups, and the one by which it is asked.
    pub aliases: &'a [&'a Authority],
    pub origin_is_https: bool,
    /// Empty, or starts with `/` and does not end with one. So does `prefix`.
    pub base_path: &'a str,
    /// The name that the origin is told that it has.
    pub public: Option<&'a Authority>,
    /// As the client wrote it, with any port.
    pub host: &'a str,
    pub is_https: bool,
    /// What the client put before the object's path: a service's name, or a token.
    pub prefix: &'a str,
}

/// How a field holds URLs.
#[derive(Clone, Copy)]
enum Syntax {
    Url,
    Link,
    Refresh,
    Challenge,
    Cookie,
    /// It is about the origin's own connections.
    Dropped,
}

fn syntax(name: &HeaderName) -> Option<Syntax> {
    Some(match name.as_str() {
        "location"
        | "content-location"
        | "sourcemap"
        | "x-sourcemap"
        | "x-pingback"
        | "service-worker-allowed"
        | "operation-location"
        | "hx-redirect"
        | "hx-location"
        | "hx-push-url"
        | "x-inertia-location" => Syntax::Url,
        "link" => Syntax::Link,
        "refresh" => Syntax::Refresh,
        "www-authenticate" => Syntax::Challenge,
        "set-cookie" => Syntax::Cookie,
        "alt-svc" => Syntax::Dropped,
        _ => return None,
    })
}

/// Whether [`Mapping::apply`] may change anything.
pub fn has_links(response: &HeaderMap) -> bool {
    response.keys().any(|name| syntax(name).is_some())
}

impl Mapping<'_> {
    pub fn apply(&self, response: &mut HeaderMap) {
        super::headers::remove_where(response, |name| {
            matches!(syntax(name), Some(Syntax::Dropped))
        });
        for (name, value) in response.iter_mut() {
            let Some(syntax) = syntax(name) else { continue };
            // Servers send raw bytes of any encoding in URLs, and each must come through as it is.
            let text: String = value.as_bytes().iter().copied().map(char::from).collect();
            let bytes: Vec<_> = self.field(syntax, &text).chars().map(|it| it as u8).collect();
            if let Ok(new) = HeaderValue::try_from(bytes) {
                *value = new;
            }
        }
    }

    fn field(&self, syntax: Syntax, text: &str) -> String {
        match syntax {
            Syntax::Url | Syntax::Dropped => self.url(text),
            Syntax::Link => self.between(text, "<", '>'),
            // Only a registry's realm is a URL.
            Syntax::Challenge if text.contains("://") => self.between(text, "realm=\"", '"'),
            Syntax::Challenge => text.into(),
            Syntax::Refresh => {
                let Some(at) = text.to_ascii_lowercase().find("url=") else { return text.into() };
                let url = text[at + 4..].trim_start_matches([' ', '\'', '"']);
                [&text[..text.len() - url.len()], &self.url(url)].concat()
            }
            Syntax::Cookie => {
                let mut parts = text.split(';');
                let pair = parts.next().map(String::from);
                let attributes = parts.filter_map(|part| self.cookie_attribute(part));
                pair.into_iter().chain(attributes).collect::<Vec<_>>().join(";")
            }
        }
    }

    /// Maps each URL that stands between `open` and `close`.
    fn between(&self, mut text: &str, open: &str, close: char) -> String {
        let mut mapped = String::new();
        while let Some((before, rest)) = text.split_once(open)
            && let Some(end) = rest.find(close)
        {
            mapped.extend([before, open, &self.url(&rest[..end])]);
            text = &rest[end..];
        }
        mapped + text
    }

    /// `None` drops it.
    fn cookie_attribute(&self, attribute: &str) -> Option<String> {
        let (name, value) = attribute.split_once('=').unwrap_or((attribute, ""));
        let (is, value) = (|it| name.trim().eq_ignore_ascii_case(it), value.trim());
        let domain = value.trim_start_matches('.');
        // Without `Domain`, the cookie is for the name that the client asked under.
        if is("domain")
            && self.names().any(|name| is_within(name.host(), domain))
            && !is_within(host_of(self.host), domain)
        {
            return None;
        }
        Some(match self.path(value).filter(|_| is("path") && value != "/") {
            Some(path) if value == self.base_path && !self.prefix.is_empty() => {
                format!("{name}={}", path.trim_end_matches('/'))
            }
            Some(path) => format!("{name}={path}"),
            None => attribute.into(),
        })
    }

    fn names(&self) -> impl Iterator<Item = &Authority> {
        [self.origin].into_iter().chain(self.aliases.iter().copied())
    }

    fn url(&self, url: &str) -> String {
        self.mapped(url).unwrap_or_else(|| url.into())
    }

    /// `None` for a relative reference, and for what lies outside the service.
    fn mapped(&self, url: &str) -> Option<String> {
        let is_scheme =
            |it: &str| ["", "http:", "https:"].iter().any(|known| it.eq_ignore_ascii_case(known));
        let Some((scheme, rest)) = url.split_once("//").filter(|(scheme, _)| is_scheme(scheme))
        else {
            return self.path(url).filter(|_| url.starts_with('/'));
        };
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (authority, is_https) = (authority.parse::<Authority>().ok()?, scheme.len() == 6);
        let is_host_of = |it: &Authority| it.host().eq_ignore_ascii_case(authority.host());
        let is_public = |it: &Authority| {
            is_host_of(it)
                && it.port_u16().unwrap_or(0)
                    == authority.port_u16().filter(|port| ![80, 443].contains(port)).unwrap_or(0)
        };
        if self.public.is_some_and(is_public) {
            return Some(format!("{scheme}//{authority}{}", self.inside(path)?));
        }
        // Behind a proxy, servers leave their port out, or give the one that clients are said to use.
        let is_own_port = |port| {
            [80, 443].contains(&port)
                || self.names().any(|name| name.port_u16() == Some(port))
                || self.public.and_then(Authority::port_u16) == Some(port)
        };
        if !self.names().any(is_host_of) || !authority.port_u16().is_none_or(is_own_port) {
            return None;
        }
        let (scheme, host) = match self.is_https {
            true => ("https", self.host),
            // The origin wants the client to go over to HTTPS.
            false if is_https && !self.origin_is_https && self.public.is_none() => {
                ("https", host_of(self.host))
            }
            false => ("http", self.host),
        };
        Some(format!("{scheme}://{host}{}", self.path(path)?))
    }

    fn path(&self, path: &str) -> Option<String> {
        let mapped = [self.prefix, &self.inside(path)?].concat();
        // `/base//host` must not become `//host`, which names another site.
        Some(if mapped.starts_with("//") || mapped.starts_with("/\\") {
            format!("/.{mapped}")
        } else {
            mapped
        })
    }

    /// The object's own path. `None` outside the base path.
    fn inside(&self, path: &str) -> Option<String> {
        let rest = path.strip_prefix(self.base_path)?;
        match rest.bytes().next() {
            Some(b'/') => Some(rest.into()),
            None | Some(b'?' | b'#') => Some(format!("/{rest}")),
            Some(_) => None,
        }
    }
}

fn host_of(authority: &str) -> &str {
    authority
        .rsplit_once(':')
        .filter(|(_, port)| !port.contains(']'))
        .map_or(authority, |(host, _)| host)
}

fn is_within(host: &str, domain: &str) -> bool {
    let (host, domain) = (host.to_ascii_lowercase(), domain.to_ascii_lowercase());
    host.strip_suffix(&domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    fn mapped(prefix: &str, line: &str) -> String {
        let (origin, public) = ("o.internal:81".parse().unwrap(), "www.test".parse().unwrap());
        let mut headers = fields(&[line]);
        let (base_path, public, host) = ("/base", Some(&public), "cdn.test:8");
        let origin = &origin;
        Mapping {
            origin,
            aliases: &[],
            origin_is_https: false,
            base_path,
            public,
            host,
            is_https: false,
            prefix,
        }
        .apply(&mut headers);
        headers.values().map(|value| String::from_utf8_lossy(value.as_bytes())).collect()
    }

    #[test]
    fn the_origins_urls_become_the_clients_and_no_others_change() {
        for (from, to) in [
            ("http://O.internal:81/base/a?b", "http://cdn.test:8/s/a?b"),
            ("https://o.internal/base", "http://cdn.test:8/s/"),
            ("//o.internal:81/base?x", "http://cdn.test:8/s/?x"),
            ("https://www.test/base/a", "https://www.test/a"),
            ("/base/é", "/s/é"),
        ] {
            assert_eq!(mapped("/s", &format!("location: {from}")), to);
        }
        for url in [
            "/basement",
            "a//b",
            "?x",
            "http://o.internal:82/base/",
            "http://o.internal.x/base/",
            "mailto:a",
        ] {
            assert_eq!(mapped("/s", &format!("location: {url}")), url);
        }
    }

    #[test]
    fn no_path_becomes_the_name_of_another_site() {
        assert_eq!(mapped("", "location: /base//evil.test/"), "/.//evil.test/");
    }

    #[test]
    fn urls_are_found_within_fields() {
        for (from, to) in [
            ("link: </base/a>; rel=x, <http://b/c>", "</a>; rel=x, <http://b/c>"),
            ("refresh: 5; URL='/base/a'", "5; URL='/a'"),
            (
                "www-authenticate: Bearer realm=\"http://o.internal:81/base/t\",a=b",
                "Bearer realm=\"http://cdn.test:8/t\",a=b",
            ),
            (
                "set-cookie: path=/base; Domain=.o.internal; Path=/base; Secure",
                "path=/base; Path=/; Secure",
            ),
            ("set-cookie: a=b; Domain=cdn.test; Path=/", "a=b; Domain=cdn.test; Path=/"),
            ("alt-svc: h3=\":443\"", ""),
        ] {
            assert_eq!(mapped("", from), to);
        }
    }
}
