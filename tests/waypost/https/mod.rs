//! HTTPS, with certificates from files and from a CA.

mod acme;
mod ca;
mod files;
pub mod pebble;

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::support::Reply;

/// Trusts only the roots in `pem`, and offers only `protocol`.
pub fn client(pem: &str, protocol: &str) -> anyhow::Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
    #[expect(deprecated, reason = "ring is the provider that the product uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let mut tls = tls.with_root_certificates(roots).with_no_client_auth();
    tls.alpn_protocols = vec![protocol.into()];
    Ok(tls)
}

/// Fetches `url` from `node` over HTTP/2.
pub async fn fetch(node: SocketAddr, url: &str, pem: &str) -> anyhow::Result<Reply> {
    let tls = client(pem, "h2")?;
    let request = Request::get(url).body(Empty::<Bytes>::new())?;
    let name = request.uri().host().unwrap().to_string().try_into()?;
    let stream =
        TlsConnector::from(Arc::new(tls)).connect(name, TcpStream::connect(node).await?).await?;
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok(Reply {
        status: head.status.as_u16(),
        headers: head.headers,
        body: body.collect().await?.to_bytes(),
    })
}
