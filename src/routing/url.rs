//! URLs as operators type and paste them.

use std::fmt;
use std::num::NonZeroU16;
use std::str::FromStr;

use anyhow::{Context, ensure};

use super::signing::{Grant, TOKEN_NAME};
use super::target::{Addressed, Services, Target};
use crate::config::Config;
use crate::text;

/// Its path is spelt as a browser would send it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Url {
    /// `https://` or `http://`, or empty if none was given.
    pub scheme: &'static str,
    /// With its port, if one was given.
    pub host: String,
    pub path_and_query: String,
    /// With its `#`, or empty. No server sees it.
    pub fragment: String,
}

#[derive(Debug, thiserror::Error)]
pub enum UrlError {
    #[error("{0:?} is not a URL; write it like https://static.cdn.example/logo.png")]
    Malformed(String),
    #[error(
        "{0:?} belongs to no service; its host must be <service>.<zone> or one of a service's `hostnames`"
    )]
    NoService(String),
    #[error(
        "an edge would refuse this request: {0}; write a method like POST, and a field like \"Cookie: a=1\""
    )]
    NoRequest(String),
}

impl Url {
    pub fn target(&self, services: &Services) -> Result<Target<'_>, UrlError> {
        services
            .find(&self.host, &self.path_and_query)
            .ok_or_else(|| UrlError::NoService(self.to_string()))
    }

    /// All that a purge of it means: a service's object, the forward proxy's, or both.
    pub fn copies(&self, services: &Services) -> Result<Vec<Target<'_>>, UrlError> {
        let uri = format!("{}{}{}", self.scheme, self.host, self.path_and_query).parse().ok();
        let proxied = uri.and_then(|uri| services.of_proxied(&http::Method::GET, &uri).ok());
        match self.target(services) {
            Err(error) if proxied.is_none() => Err(error),
            own => Ok(own.into_iter().chain(proxied).collect()),
        }
    }

    /// Sites publish these names, so a URL gets the same one in every release.
    pub fn sharded(
        &self,
        config: &Config,
        services: &Services,
        shards: NonZeroU16,
    ) -> Result<Self, UrlError> {
        let target = self.target(services)?;
        let id = services.key_id(target.service, &target.key);
        let [a, b, c, d, ..] = *id.as_bytes();
        let number = u32::from_be_bytes([a, b, c, d]) % u32::from(shards.get());
        let port = self.host.rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        Ok(Self {
            host: format!("a{number}.{}{port}", config.domain_of(&config[target.service])),
            path_and_query: self.split(target.addressed).1,
            ..self.clone()
        })
    }

    /// Opens this URL, or all that starts with `prefix`, until `expiry` in Unix seconds.
    pub fn signed(
        &self,
        services: &Services,
        prefix: Option<&str>,
        expiry: u64,
    ) -> anyhow::Result<Self> {
        let target = self.target(services)?;
        ensure!(!self.path_and_query.contains(TOKEN_NAME), "it already has a token");
        let (service_segment, rest) = self.split(target.addressed);
        ensure!(!prefix.is_some_and(|it| it.contains("://")), "give the prefix as a path: /film/");
        let prefix = prefix.map(as_sent);
        let path = rest.split_once('?').map_or(&*rest, |(path, _)| path);
        if let Some(prefix) = &prefix {
            ensure!(path.starts_with(prefix), "its path does not start with the prefix {prefix:?}");
        }
        let grant = prefix.as_deref().map_or(Grant::Object(&target.key), Grant::Prefix);
        let token = services.sign(target.service, grant, expiry);
        let token = token.context("its service has no `signing_keys` in the config")?;
        let path_and_query = match grant {
            Grant::Prefix(_) => format!("{service_segment}/{TOKEN_NAME}={token}{rest}"),
            Grant::Object(_) if path == rest => {
                format!("{service_segment}{rest}?{TOKEN_NAME}={token}")
            }
            Grant::Object(_) => format!("{service_segment}{rest}&{TOKEN_NAME}={token}"),
        };
        Ok(Self { path_and_query, ..self.clone() })
    }

    /// The segment that names the service, if any, and the path and query within the service.
    pub fn split(&self, addressed: Addressed) -> (&str, String) {
        let whole = &self.path_and_query;
        let (segment, rest) = match addressed {
            Addressed::ByName => ("", &**whole),
            Addressed::ByPath => {
                whole.split_at(whole[1..].find(['/', '?']).map_or(whole.len(), |at| at + 1))
            }
        };
        (segment, as_sent(rest))
    }
}

/// Starts with `/`, and has escapes for what a request line cannot hold.
fn as_sent(path_and_query: &str) -> String {
    let root = if path_and_query.starts_with('/') { "" } else { "/" };
    format!("{root}{}", text::percent_escaped(path_and_query))
}

impl FromStr for Url {
    type Err = UrlError;

    fn from_str(whole: &str) -> Result<Self, UrlError> {
        let text = whole.trim();
        let starts = |scheme: &&str| {
            text.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme))
        };
        let scheme = ["https://", "http://", "//"].into_iter().find(starts).unwrap_or_default();
        let text = &text[scheme.len()..];
        let (text, fragment) = text.split_at(text.find('#').unwrap_or(text.len()));
        let (host, rest) = text.split_at(text.find(['/', '?']).unwrap_or(text.len()));
        if host.ends_with(':')
            || host.contains('@')
            || host.parse::<http::uri::Authority>().is_err()
        {
            return Err(UrlError::Malformed(whole.into()));
        }
        Ok(Self {
            scheme,
            host: host.into(),
            path_and_query: as_sent(rest),
            fragment: fragment.into(),
        })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}{}{}", self.scheme, self.host, self.path_and_query, self.fragment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pasted_url_is_spelt_as_a_browser_sends_it() {
        let url: Url = " HTTPS://a.test:8/é b%2F?q=1#top\r".parse().unwrap();
        assert_eq!((url.scheme, &*url.host), ("https://", "a.test:8"));
        assert_eq!((&*url.path_and_query, &*url.fragment), ("/%C3%A9%20b%2F?q=1", "#top"));
        assert_eq!("a.test?q".parse::<Url>().unwrap().to_string(), "a.test/?q");
    }

    #[test]
    fn what_has_no_host_is_refused() {
        for text in ["", "/a.png", "ftp://a.test/", "http://", "me@a.test", "a b/c"] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
