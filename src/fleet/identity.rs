//! Who a node is to the others. During a rotation it shows one secret and accepts two.

use std::sync::Arc;

use arc_swap::ArcSwap;
use data_encoding::HEXLOWER;
use http::{HeaderName, HeaderValue};
use ring::hmac;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, WebPkiServerVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, ServerConfig,
    SignatureScheme,
};
use tokio::sync::watch;

use super::keys::{Keys, Purpose, derive};
use super::secret::Secret;
use super::tls::crypto;

#[derive(Clone)]
pub struct Identity {
    current: Arc<Current>,
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
    changed: watch::Sender<()>,
}

struct Current(ArcSwap<Trust>);

struct Trust {
    /// The one that it shows is first.
    keys: Vec<Keys>,
    pass: HeaderValue,
    clients: Arc<dyn ClientCertVerifier>,
    servers: Arc<WebPkiServerVerifier>,
}

impl Identity {
    /// A connection outlives the secret that opened it, so each request shows the secret again.
    pub const PASS: HeaderName = HeaderName::from_static("waypost-pass");

    pub fn new(secret: &Secret) -> anyhow::Result<Self> {
        Self::accepting(secret, None)
    }

    pub fn accepting(secret: &Secret, also: Option<&Secret>) -> anyhow::Result<Self> {
        let (current, versions) = (
            Arc::new(Current(ArcSwap::from_pointee(Trust::new(secret, also)?))),
            [&rustls::version::TLS13],
        );
        let server =
            ServerConfig::builder_with_provider(crypto()).with_protocol_versions(&versions)?;
        let server =
            server.with_client_cert_verifier(current.clone()).with_cert_resolver(current.clone());
        let client =
            ClientConfig::builder_with_provider(crypto()).with_protocol_versions(&versions)?;
        let client = client
            .dangerous()
            .with_custom_certificate_verifier(current.clone())
            .with_client_cert_resolver(current.clone());
        Ok(Self {
            current,
            server: server.into(),
            client: client.into(),
            changed: watch::Sender::new(()),
        })
    }

    /// For all its clones.
    pub fn change(&self, secret: &Secret, also: Option<&Secret>) -> anyhow::Result<()> {
        if self.current.0.swap(Trust::new(secret, also)?.into()).pass != self.pass() {
            self.changed.send_replace(());
        }
        Ok(())
    }

    /// Signals each change of the secret that it shows.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn key(&self, purpose: Purpose) -> [u8; 32] {
        derive(&self.current.0.load().keys[0].root, purpose)
    }

    /// For a peer port: it accepts only clients that hold the secret.
    pub fn server_tls(&self) -> Arc<ServerConfig> {
        self.server.clone()
    }

    pub(super) fn client_tls(&self) -> &ClientConfig {
        &self.client
    }

    pub(super) fn pass(&self) -> HeaderValue {
        self.current.0.load().pass.clone()
    }

    pub fn is_pass(&self, offered: &[u8]) -> bool {
        self.is_token(Purpose::Requests, offered)
    }

    /// The bearer token of the admin listener. It does not reveal the secret.
    pub fn admin_token(&self) -> String {
        HEXLOWER.encode(&self.key(Purpose::AdminToken))
    }

    pub fn is_admin_token(&self, offered: &str) -> bool {
        self.is_token(Purpose::AdminToken, offered.as_bytes())
    }

    pub fn sign(&self, bundle: &[u8]) -> String {
        HEXLOWER.encode(
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.key(Purpose::Bundles)), bundle)
                .as_ref(),
        )
    }

    pub fn has_signed(&self, bundle: &[u8], signature: &str) -> bool {
        let signature = HEXLOWER.decode(signature.as_bytes()).unwrap_or_default();
        let key =
            |keys: &Keys| hmac::Key::new(hmac::HMAC_SHA256, &derive(&keys.root, Purpose::Bundles));
        self.current
            .0
            .load()
            .keys
            .iter()
            .any(|keys| hmac::verify(&key(keys), bundle, &signature).is_ok())
    }

    fn is_token(&self, purpose: Purpose, offered: &[u8]) -> bool {
        // Comparing MACs takes the same time wherever the two tokens differ.
        self.current.0.load().keys.iter().any(|Keys { root, .. }| {
            hmac::verify(
                root,
                offered,
                hmac::sign(root, HEXLOWER.encode(&derive(root, purpose)).as_bytes()).as_ref(),
            )
            .is_ok()
        })
    }
}

impl Trust {
    fn new(secret: &Secret, also: Option<&Secret>) -> anyhow::Result<Self> {
        let keys: Vec<_> =
            [secret].into_iter().chain(also).map(Keys::new).collect::<Result<_, _>>()?;
        let mut roots = RootCertStore::empty();
        keys.iter().try_for_each(|keys| roots.add(keys.ca.clone()))?;
        let roots = Arc::new(roots);
        Ok(Self {
            pass: HEXLOWER.encode(&derive(&keys[0].root, Purpose::Requests)).try_into()?,
            clients: WebPkiClientVerifier::builder_with_provider(roots.clone(), crypto())
                .build()?,
            servers: WebPkiServerVerifier::builder_with_provider(roots, crypto()).build()?,
            keys,
        })
    }
}

impl std::fmt::Debug for Current {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Current").finish_non_exhaustive()
    }
}

impl ResolvesServerCert for Current {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load().keys[0].node.clone())
    }
}

impl ResolvesClientCert for Current {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load().keys[0].node.clone())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

/// What both verifiers leave to the one in force.
macro_rules! signatures_by {
    ($verifier:ident) => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.0.load().$verifier.verify_tls12_signature(message, leaf, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.0.load().$verifier.verify_tls13_signature(message, leaf, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.0.load().$verifier.supported_verify_schemes()
        }
    };
}

impl ClientCertVerifier for Current {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        chain: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.0.load().clients.verify_client_cert(leaf, chain, now)
    }

    signatures_by!(clients);
}

impl ServerCertVerifier for Current {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.0.load().servers.verify_server_cert(leaf, chain, name, ocsp, now)
    }

    signatures_by!(servers);
}

#[cfg(test)]
mod tests {
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;
    use crate::fleet::keys::SERVER_NAME;

    fn identity(secret: &str) -> Identity {
        Identity::new(&serde_json::from_value(secret.into()).unwrap()).unwrap()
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

    #[tokio::test]
    async fn each_step_of_a_rotation_shakes_hands_with_the_next_and_the_last_not_with_the_first() {
        let [old, new] =
            ["old", "new"].map(|it| serde_json::from_value::<Secret>(it.into()).unwrap());
        let steps = [(&old, None), (&old, Some(&new)), (&new, Some(&old)), (&new, None)];
        let steps = steps.map(|(shown, also)| Identity::accepting(shown, also).unwrap());
        for pair in steps.windows(2) {
            assert!(shake_hands(&pair[0], &pair[1]).await && shake_hands(&pair[1], &pair[0]).await);
            assert!(
                pair[0].has_signed(b"a", &pair[1].sign(b"a"))
                    && !pair[0].has_signed(b"b", &pair[1].sign(b"a"))
            );
        }
        assert!(
            !shake_hands(&steps[3], &steps[0]).await
                && !steps[3].has_signed(b"a", &steps[0].sign(b"a"))
        );
    }

    #[test]
    fn the_admin_token_is_the_same_in_every_release() {
        let token = "b7f6723f8c0f44543f462fe2215b858412f34f48a8d158708e6189c741365d9a";
        assert!(identity("one").is_admin_token(token));
        assert!(!identity("two").is_admin_token(token));
    }
}
