//! `https_only`.

use http::uri::Scheme;
use http::{HeaderValue, Request};

use super::target::{bare_host, host_of};
use crate::config::Service;

/// Where a plain request is sent, by a node whose own port for HTTPS is `own_port`.
pub fn location<B>(service: &Service, request: &Request<B>, own_port: u16) -> Option<HeaderValue> {
    let written = host_of(request)?;
    let host = bare_host(written);
    let public = service.public_url.as_ref().filter(|url| {
        url.scheme == Scheme::HTTPS && url.authority.host().eq_ignore_ascii_case(host)
    });
    // A client that came to port 80 may have come through NAT, and so says nothing of the node's ports.
    let has_port = written[host.len()..].contains(':') && !written.ends_with(":80");
    let port = match public.map_or(if has_port { own_port } else { 443 }, |url| url.port) {
        443 => String::new(),
        port => format!(":{port}"),
    };
    let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
    format!("https://{host}{port}{path}").into_bytes().try_into().ok()
}
