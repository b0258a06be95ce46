//! How a new server gets the fleet's secret for a token.
//!
//! It has no certificate yet, so it asks on a router's HTTP port. Both sides prove that they have the token, and the
//! answer is sealed under a fresh X25519 exchange, so a token that leaks later opens no recording.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, anyhow};
use data_encoding::{BASE32_NOPAD, HEXLOWER};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::agreement::{EphemeralPrivateKey, UnparsedPublicKey, X25519, agree_ephemeral};
use ring::hmac;
use ring::rand::{SystemRandom, generate};
use serde::{Deserialize, Serialize};

use super::Secret;

/// On a router's peer port: [`Terms`], and a token.
pub const INVITE_PATH: &str = "/v1/invite";
/// On its HTTP port: a [`Knock`], and a [`Sealed`] or the reason.
pub const JOIN_PATH: &str = "/.waypost/join";

pub type Key = [u8; 20];

pub struct Token {
    pub router: SocketAddr,
    pub key: Key,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Terms {
    pub name: Option<String>,
    pub region: String,
    /// More lines of its `[[edge]]`.
    pub keys: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Knock {
    /// The same in each attempt of one server, which may then try again.
    pub server: String,
    public: Vec<u8>,
    proof: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub struct Sealed {
    public: Vec<u8>,
    bytes: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub struct Welcome {
    pub secret: Secret,
    pub terms: Terms,
    pub config: String,
    /// The server's address, as the router sees it.
    pub seen_as: IpAddr,
}

impl Terms {
    /// What the config gains. `listen` is the server's own address, behind NAT.
    pub fn entry(&self, name: &str, address: IpAddr, listen: Option<IpAddr>) -> String {
        let [name, region] = [name, &self.region].map(toml::Value::from);
        let mut lines = vec![format!(
            "\n[[edge]]\nname = {name}\nregion = {region}\naddresses = [\"{address}\"]"
        )];
        lines.extend(listen.map(|listen| format!("listen = [\"{listen}\"]")));
        // Nodes that are tried on one machine cannot all have the default.
        let needs_admin = address.is_loopback()
            && !self.keys.iter().any(|line| line.trim_start().starts_with("admin"));
        lines
            .extend(needs_admin.then(|| format!("admin = \"{}\"", SocketAddr::new(address, 9181))));
        lines.iter().chain(&self.keys).map(|line| format!("{line}\n")).collect()
    }
}

impl Token {
    pub fn new(router: SocketAddr) -> anyhow::Result<Self> {
        Ok(Self {
            router,
            key: generate(&SystemRandom::new())
                .ok()
                .context("the system gives no random numbers")?
                .expose(),
        })
    }

    pub fn write(&self) -> String {
        BASE32_NOPAD
            .encode(&[&self.key[..], self.router.to_string().as_bytes()].concat())
            .to_ascii_lowercase()
    }

    pub fn read(text: &str) -> Option<Self> {
        let bytes = BASE32_NOPAD.decode(text.trim().to_ascii_uppercase().as_bytes()).ok()?;
        let (key, router) = bytes.split_first_chunk()?;
        Some(Self { key: *key, router: str::from_utf8(router).ok()?.parse().ok()? })
    }

    /// Also returns what opens the answer.
    pub fn knock(
        &self,
        server: &str,
    ) -> anyhow::Result<(Knock, impl FnOnce(Sealed) -> Option<Welcome> + use<>)> {
        let ((private, public), key) = (half()?, self.key);
        let proof = hmac::sign(&mac(&key), &Knock::proven(server, &public)).as_ref().into();
        let open = move |mut sealed: Sealed| {
            let plain = cipher(&key, private, &sealed.public)?
                .open_in_place(once(), Aad::empty(), &mut sealed.bytes)
                .ok()?;
            serde_json::from_slice(plain).ok()
        };
        Ok((Knock { server: server.into(), public, proof }, open))
    }
}

impl Knock {
    pub fn has(&self, key: &Key) -> bool {
        hmac::verify(&mac(key), &Self::proven(&self.server, &self.public), &self.proof).is_ok()
    }

    pub fn answer(&self, key: &Key, welcome: &Welcome) -> anyhow::Result<Sealed> {
        let ((private, public), mut bytes) = (half()?, serde_json::to_vec(welcome)?);
        let sealed = cipher(key, private, &self.public).and_then(|cipher| {
            cipher.seal_in_place_append_tag(once(), Aad::empty(), &mut bytes).ok()
        });
        sealed.context("the request's key is malformed").map(|()| Sealed { public, bytes })
    }

    fn proven(server: &str, public: &[u8]) -> Vec<u8> {
        format!("knock {} {server}", HEXLOWER.encode(public)).into()
    }
}

fn half() -> anyhow::Result<(EphemeralPrivateKey, Vec<u8>)> {
    let private = EphemeralPrivateKey::generate(&X25519, &SystemRandom::new());
    private
        .and_then(|private| Ok((private.compute_public_key()?.as_ref().to_vec(), private)))
        .map(|(public, private)| (private, public))
        .map_err(|_| anyhow!("the system gives no random numbers"))
}

fn mac(key: &Key) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, key)
}

fn cipher(key: &Key, own: EphemeralPrivateKey, theirs: &[u8]) -> Option<LessSafeKey> {
    let derived = agree_ephemeral(own, &UnparsedPublicKey::new(&X25519, theirs), |shared| {
        hmac::sign(&mac(key), &[b"seal ", shared].concat())
    })
    .ok()?;
    UnboundKey::new(&CHACHA20_POLY1305, derived.as_ref()).ok().map(LessSafeKey::new)
}

/// Each key seals one message.
fn once() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
