//! Deliver, for clients: the origin's URLs become those of the name that the client asked under.

use std::sync::Arc;

use http::header::HOST;
use http::uri::Scheme;
use http::{HeaderMap, HeaderValue, Uri};
use url::Url;

use crate::caching::links::{Mapping, has_links};
use crate::edge::upstream::{Backend, InterimSink};
use crate::node::http::Interims;
use crate::placement::KeyId;

/// How a client named the service.
#[derive(Clone)]
pub struct Address {
    uri: Uri,
    host: Option<HeaderValue>,
    is_https: bool,
    /// How much of the path comes before the object's.
    prefix_len: usize,
}

impl Address {
    pub fn new(uri: Uri, request: &HeaderMap, is_https: bool, prefix_len: usize) -> Self {
        Self { uri, host: request.get(HOST).cloned(), is_https, prefix_len }
    }

    /// With its port.
    pub fn host(&self) -> Option<&str> {
        let host = self
            .uri
            .authority()
            .map(|it| it.as_str())
            .or_else(|| self.host.as_ref()?.to_str().ok())?;
        host.rsplit('@').next()
    }

    pub fn query(&self) -> &str {
        self.uri.query().unwrap_or_default()
    }

    /// What the client asked for.
    pub fn url(&self) -> Option<Url> {
        let scheme = if self.is_https { "https" } else { "http" };
        format!("{scheme}://{}{}", self.host()?, self.uri.path_and_query()?).parse().ok()
    }

    /// Differs wherever [`Self::url`] may.
    pub fn id(&self, salt: u64) -> KeyId {
        let (path, scheme) =
            (self.uri.path_and_query().map_or("", |it| it.as_str()), [self.is_https.into()]);
        KeyId::from_parts([
            &salt.to_be_bytes()[..],
            &scheme,
            self.host().unwrap_or_default().as_bytes(),
            path.as_bytes(),
        ])
    }

    pub fn map_links(&self, backend: &Backend, response: &mut HeaderMap) {
        if !has_links(response) || backend.service().is_web() {
            return;
        }
        let Some(host) = self.host() else { return };
        let (spec, origin) = (&backend.origin.spec, &backend.origin.spec.urls[0]);
        let aliases: Vec<_> = spec.urls[1..]
            .iter()
            .map(|url| &url.authority)
            .chain(spec.host.iter().map(|host| &host.0))
            .collect();
        let mapping = Mapping {
            origin: &origin.authority,
            aliases: &aliases,
            origin_is_https: origin.scheme == Scheme::HTTPS,
            base_path: &origin.base_path,
            public: backend.service().public_url.as_ref().map(|url| &url.authority),
            host,
            is_https: self.is_https,
            prefix: self.uri.path().get(..self.prefix_len).unwrap_or_default(),
        };
        mapping.apply(response);
    }

    /// The way from the origin to this client for 1xx responses, whose `Link`s are mapped too.
    pub fn interim_sink(&self, backend: &Arc<Backend>, interims: &mut Interims) -> InterimSink {
        let (address, backend, client) = (self.clone(), backend.clone(), interims.open());
        InterimSink::new(move |mut interim| {
            address.map_links(&backend, interim.headers_mut());
            let _ = client.try_send(interim);
        })
    }
}
