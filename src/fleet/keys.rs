//! Every key that derives from one secret.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use ring::hmac;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;

use super::secret::Secret;
use super::tls::crypto;

/// The name in every node's certificate: the secret proves membership, and nothing finer.
pub(super) const SERVER_NAME: &str = "fleet.waypost";

/// What a derived key is for. Nodes of different releases must derive the same keys.
#[derive(Debug, Clone, Copy)]
pub enum Purpose<'a> {
    FleetCa,
    FleetNode,
    AdminToken,
    Bundles,
    /// What each request to a peer port carries.
    Requests,
    DnsCookies,
    DhtNetwork,
    /// The Kademlia identity of the edge with this name.
    DhtNode(&'a str),
    /// The connection ids and reset tokens of the edge with this name.
    Quic(&'a str),
}

pub(super) struct Keys {
    pub root: hmac::Key,
    pub ca: CertificateDer<'static>,
    pub node: Arc<CertifiedKey>,
}

impl Keys {
    pub fn new(secret: &Secret) -> anyhow::Result<Self> {
        let root = secret.root();
        let mut ca = CertificateParams::default();
        ca.distinguished_name.push(DnType::CommonName, "Waypost fleet CA");
        ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let ca_key = KeyPair::try_from(&ed25519(derive(&root, Purpose::FleetCa)))?;
        let ca = CertifiedIssuer::self_signed(ca, ca_key)?;

        // The default validity spans millennia, so a wrong clock cannot split the fleet.
        let key = ed25519(derive(&root, Purpose::FleetNode));
        let node = CertificateParams::new([SERVER_NAME.into()])?
            .signed_by(&KeyPair::try_from(&key)?, &ca)?;
        let chain = vec![node.der().clone()];

        Ok(Self {
            node: CertifiedKey::from_der(chain, key.into(), &crypto())?.into(),
            ca: ca.der().clone(),
            root,
        })
    }
}

pub(super) fn derive(root: &hmac::Key, purpose: Purpose) -> [u8; 32] {
    let (label, detail) = match purpose {
        Purpose::FleetCa => ("ca", ""),
        Purpose::FleetNode => ("node", ""),
        Purpose::AdminToken => ("admin", ""),
        Purpose::Bundles => ("bundles", ""),
        Purpose::Requests => ("requests", ""),
        Purpose::DnsCookies => ("cookies", ""),
        Purpose::DhtNetwork => ("dht", ""),
        Purpose::DhtNode(name) => ("dht-node", name),
        Purpose::Quic(name) => ("quic", name),
    };
    let mut key = [0; 32];
    key.copy_from_slice(hmac::sign(root, format!("waypost1 {label} {detail}").as_bytes()).as_ref());
    key
}

/// Wraps a seed as RFC 8410 lays out a private key.
fn ed25519(seed: [u8; 32]) -> PrivatePkcs8KeyDer<'static> {
    let prefix = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    [&prefix[..], &seed].concat().into()
}
