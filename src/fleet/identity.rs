//! The fleet's secret, and every key that derives from it.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use data_encoding::HEXLOWER;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::tls::crypto;
use crate::config::Config;
use crate::text;

/// The name in every node's certificate: the secret proves membership, and nothing finer.
pub(super) const SERVER_NAME: &str = "fleet.waypost";
const VARIABLE: &str = "WAYPOST_SECRET";
const MIN_CHARS: usize = 32;

/// Has no `Debug` or `Display`, so that it cannot reach a log.
pub struct Secret(String);

impl Secret {
    /// From `WAYPOST_SECRET`, else from `secret_file`.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let (text, source) = match (from_environment(), &config.secret_file) {
            (Some(text), _) => (text, VARIABLE.to_string()),
            (None, Some(file)) => {
                let text = text::read(file, 4096).with_context(|| {
                    let file = file.display();
                    format!("cannot read the fleet's secret; copy {file} from another node, or set {VARIABLE}")
                })?;
                (text, file.display().to_string())
            }
            (None, None) => bail!(
                "the fleet has no secret: run `openssl rand -hex 32 > fleet.secret` and add \
                 secret_file = \"fleet.secret\" at the top of {}, or set {VARIABLE}",
                config.path.display()
            ),
        };
        ensure!(
            text.trim().chars().count() >= MIN_CHARS,
            "the secret in {source} has fewer than {MIN_CHARS} characters; \
             make one with `openssl rand -hex 32`"
        );
        Ok(Self(text.trim().into()))
    }

    /// Like [`Self::load`], but a node that has no other to talk to runs without one.
    pub fn load_for_node(config: &Config) -> anyhow::Result<Self> {
        let nodes = config.routers.len() + config.edges.iter().filter(|e| e.is_waypost()).count();
        if nodes <= 1 && config.secret_file.is_none() && from_environment().is_none() {
            return Self::random();
        }
        Self::load(config)
    }

    pub fn random() -> anyhow::Result<Self> {
        let mut bytes = [0; 32];
        SystemRandom::new().fill(&mut bytes).ok().context("the system gives no random numbers")?;
        Ok(Self(HEXLOWER.encode(&bytes)))
    }

    /// What goes in a secret file.
    pub fn reveal(&self) -> &str {
        &self.0
    }

    fn root(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes())
    }
}

fn from_environment() -> Option<String> {
    let value = std::env::var_os(VARIABLE).filter(|value| !value.is_empty())?;
    Some(value.to_string_lossy().into())
}

/// What a derived key is for. Nodes of different releases must derive the same keys.
#[derive(Debug, Clone, Copy)]
pub enum Purpose<'a> {
    FleetCa,
    FleetNode,
    AdminToken,
    DnsCookies,
    DhtNetwork,
    /// The Kademlia identity of the edge with this name.
    DhtNode(&'a str),
    /// The connection ids and reset tokens of the edge with this name.
    Quic(&'a str),
}

#[derive(Clone)]
pub struct Identity {
    root: hmac::Key,
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

impl Identity {
    pub fn new(secret: &Secret) -> anyhow::Result<Self> {
        let root = secret.root();

        let mut ca = CertificateParams::default();
        ca.distinguished_name.push(DnType::CommonName, "Waypost fleet CA");
        ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let ca_key = KeyPair::try_from(&ed25519(derive(&root, Purpose::FleetCa)))?;
        let ca = CertifiedIssuer::self_signed(ca, ca_key)?;
        let mut roots = RootCertStore::empty();
        roots.add(ca.der().clone())?;
        let roots = Arc::new(roots);

        // The default validity spans millennia, so a wrong clock cannot split the fleet.
        let key = ed25519(derive(&root, Purpose::FleetNode));
        let node = CertificateParams::new([SERVER_NAME.into()])?
            .signed_by(&KeyPair::try_from(&key)?, &ca)?;
        let chain = vec![node.der().clone()];

        let versions = [&rustls::version::TLS13];
        let members =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), crypto()).build()?;
        let server = ServerConfig::builder_with_provider(crypto())
            .with_protocol_versions(&versions)?
            .with_client_cert_verifier(members)
            .with_single_cert(chain.clone(), key.clone_key().into())?;
        let client = ClientConfig::builder_with_provider(crypto())
            .with_protocol_versions(&versions)?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key.into())?;
        Ok(Self { root, server: server.into(), client: client.into() })
    }

    pub fn is_from(&self, secret: &Secret) -> bool {
        derive(&secret.root(), Purpose::FleetNode) == self.key(Purpose::FleetNode)
    }

    pub fn key(&self, purpose: Purpose) -> [u8; 32] {
        derive(&self.root, purpose)
    }

    /// For a peer port: it accepts only clients that hold the secret.
    pub fn server_tls(&self) -> Arc<ServerConfig> {
        self.server.clone()
    }

    pub(super) fn client_tls(&self) -> &ClientConfig {
        &self.client
    }

    /// The bearer token of the admin listener. It does not reveal the secret.
    pub fn admin_token(&self) -> String {
        HEXLOWER.encode(&self.key(Purpose::AdminToken))
    }

    pub fn is_admin_token(&self, offered: &str) -> bool {
        // Comparing MACs takes the same time wherever the two tokens differ.
        let expected = hmac::sign(&self.root, self.admin_token().as_bytes());
        hmac::verify(&self.root, offered.as_bytes(), expected.as_ref()).is_ok()
    }
}

fn derive(root: &hmac::Key, purpose: Purpose) -> [u8; 32] {
    let (label, detail) = match purpose {
        Purpose::FleetCa => ("ca", ""),
        Purpose::FleetNode => ("node", ""),
        Purpose::AdminToken => ("admin", ""),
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

#[cfg(test)]
mod tests {
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;

    fn identity(secret: &str) -> Identity {
        Identity::new(&Secret(secret.into())).unwrap()
    }

    async fn shake_hands(server: &Identity, client: &Identity) -> bool {
        let (near, far) = tokio::io::duplex(1 << 16);
        let accept = TlsAcceptor::from(server.server_tls()).accept(near);
        let connect =
            TlsConnector::from(client.client.clone()).connect(SERVER_NAME.try_into().unwrap(), far);
        tokio::try_join!(accept, connect).is_ok()
    }

    #[tokio::test]
    async fn only_holders_of_the_same_secret_shake_hands() {
        assert!(shake_hands(&identity("one"), &identity("one")).await);
        assert!(!shake_hands(&identity("one"), &identity("two")).await);
    }

    #[test]
    fn the_admin_token_is_the_same_in_every_release() {
        let token = "b7f6723f8c0f44543f462fe2215b858412f34f48a8d158708e6189c741365d9a";
        assert!(identity("one").is_admin_token(token));
        assert!(!identity("two").is_admin_token(token));
    }
}
