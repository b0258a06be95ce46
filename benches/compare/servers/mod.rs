//! How each server is configured and started. None listens or connects beyond loopback.

pub mod nameservers;
pub mod origin;
pub mod proxies;
pub mod waypost;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Result;
use rustls::{ClientConfig, RootCertStore};

use crate::client::{Endpoint, HOST};
use crate::lab::{HTTP, HTTPS, Lab};
use crate::race::Entrant;

/// An HTTP server, or a fleet of them.
pub type Web = Entrant<Vec<Endpoint>>;

#[derive(Clone, Copy)]
pub struct Nameserver {
    pub address: SocketAddr,
    /// Whether its answers depend on the client's network.
    pub steers: bool,
}

/// The job that every cache in a row is set up for.
pub struct Proxy {
    pub origin: SocketAddr,
    pub tls: Option<Certificate>,
    pub size: origin::Size,
}

impl Proxy {
    fn endpoint(&self, host: Ipv4Addr) -> Endpoint {
        let tls = self.tls.as_ref().map(|tls| tls.client.clone());
        let port = if tls.is_some() { HTTPS } else { HTTP };
        Endpoint { tls, ..Endpoint::plain((host, port).into()) }
    }
}

/// A self-signed P-256 certificate.
pub struct Certificate {
    cert: String,
    /// Beside the certificate, with `.key` added, which is where HAProxy looks.
    key: String,
    client: Arc<ClientConfig>,
}

impl Certificate {
    #[expect(deprecated, reason = "the servers in the race have no post-quantum key exchange")]
    pub fn issue(lab: &Lab) -> Result<Self> {
        let issued = rcgen::generate_simple_self_signed([HOST.to_owned()])?;
        let mut roots = RootCertStore::empty();
        roots.add(issued.cert.der().clone())?;
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self {
            cert: lab.write("cert.pem", issued.cert.pem())?,
            key: lab.write("cert.pem.key", issued.signing_key.serialize_pem())?,
            client: Arc::new(client),
        })
    }
}
