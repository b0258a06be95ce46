//! The certificates that a node offers to clients: from files, and those issued to the fleet.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use arc_swap::ArcSwap;
use data_encoding::BASE64URL_NOPAD;
use futures_util::future::join_all;
use parking_lot::Mutex;
use prometheus::{IntGaugeVec, Registry};
use rustls::ServerConfig;
use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use x509_parser::extensions::GeneralName;
use x509_parser::extensions::ParsedExtension;

use super::{files, metrics};
use crate::config::{CertificateFiles, Config};
use crate::fleet::Client;
use crate::fleet::tls::crypto;
use crate::text;

/// Where a router's peer port takes [`Held`], and answers with the certificates that are newer.
pub const PATH: &str = "/v1/certificates";
const POLL_INTERVAL: Duration = Duration::from_secs(2);
const MAX_PEM_BYTES: u64 = 1 << 20;

pub struct Certificates {
    offered: ArcSwap<Offered>,
    sources: Mutex<Sources>,
    file: PathBuf,
    expiry: IntGaugeVec,
}

/// What a CA issued for one subject, which is a service's domain or one of its host names.
#[derive(Clone, Serialize, Deserialize)]
pub struct Issued {
    /// Unix seconds. Of two for one subject, the later wins.
    pub obtained: u64,
    /// The CA that it came from.
    pub directory: String,
    pub chain: String,
    pub key: String,
}

pub type BySubject = BTreeMap<String, Issued>;
/// When each subject's certificate was obtained.
pub type Held = BTreeMap<String, u64>;

#[derive(Clone)]
pub struct Certificate {
    /// In lower case; the first labels its metric.
    pub names: Vec<String>,
    /// Unix seconds.
    pub not_before: i64,
    pub not_after: i64,
    /// What its CA knows it by (RFC 9773), if it names that CA's key.
    pub id: Option<String>,
    key: Arc<CertifiedKey>,
}

#[derive(Default)]
struct Sources {
    files: Vec<Certificate>,
    issued: BTreeMap<String, (Issued, Certificate)>,
    /// Subjects that the config still has, and whose expiry therefore matters.
    wanted: Vec<String>,
}

#[derive(Default)]
struct Offered {
    by_name: HashMap<String, Arc<CertifiedKey>>,
    fallback: Option<Arc<CertifiedKey>>,
}

impl Certificates {
    pub(super) fn open(
        config: &Config,
        state_dir: &Path,
        registry: &Registry,
    ) -> anyhow::Result<Arc<Self>> {
        let (name, help) =
            ("waypost_certificate_expiry_timestamp_seconds", "When a certificate in use expires.");
        let certificates = Self {
            offered: ArcSwap::default(),
            sources: Mutex::default(),
            file: state_dir.join("certificates.json"),
            expiry: metrics::gauges(registry, name, help, &["name"])?,
        };
        for (subject, issued) in files::load::<BySubject>(&certificates.file)?.unwrap_or_default() {
            let certificate =
                Certificate::parse(&issued.chain, &issued.key).with_context(|| {
                    format!("cannot use {}; delete it", certificates.file.display())
                })?;
            certificates.sources.lock().issued.insert(subject, (issued, certificate));
        }
        certificates.replace_files(read_files(config)?);
        Ok(Arc::new(certificates))
    }

    pub fn server_tls(self: &Arc<Self>) -> anyhow::Result<Arc<ServerConfig>> {
        let mut tls = ServerConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        if let Ok(ticketer) = ring::Ticketer::new() {
            tls.ticketer = ticketer;
        }
        Ok(Arc::new(tls))
    }

    pub fn replace_files(&self, read: FromConfig) {
        let mut sources = self.sources.lock();
        (sources.files, sources.wanted) = (read.files, read.wanted);
        self.publish(&sources);
    }

    /// `None` also if it came from another CA, as after a move from a staging directory.
    pub fn issued(&self, subject: &str, directory: &str) -> Option<Certificate> {
        let sources = self.sources.lock();
        let (issued, certificate) = sources.issued.get(subject)?;
        (issued.directory == directory).then(|| certificate.clone())
    }

    /// Whether a certificate from a file already serves `name`.
    pub fn in_files(&self, name: &str) -> bool {
        serves(&self.sources.lock().files, name)
    }

    pub fn newer_than(&self, held: &Held) -> BySubject {
        let sources = self.sources.lock();
        let newer = sources
            .issued
            .iter()
            .filter(|(subject, (issued, _))| held.get(*subject) < Some(&issued.obtained));
        newer.map(|(subject, (issued, _))| (subject.clone(), issued.clone())).collect()
    }

    /// Offers those that are newer than what is here, and stores them. Blocks on the disk.
    pub fn adopt(&self, offered: BySubject) -> anyhow::Result<()> {
        let mut sources = self.sources.lock();
        for (subject, issued) in offered {
            if sources.issued.get(&subject).is_none_or(|(held, _)| held.obtained < issued.obtained)
            {
                let certificate = Certificate::parse(&issued.chain, &issued.key)?;
                tracing::info!(subject, "using a new certificate");
                sources.issued.insert(subject, (issued, certificate));
            }
        }
        self.publish(&sources);
        let all: BTreeMap<_, _> =
            sources.issued.iter().map(|(subject, (issued, _))| (subject, issued)).collect();
        files::save(&self.file, &all)
    }

    /// Fetches from every router what it has that is newer.
    pub async fn catch_up(self: &Arc<Self>, config: &Config, client: &Client) {
        let held: Held = {
            let sources = self.sources.lock();
            sources
                .issued
                .iter()
                .map(|(subject, (issued, _))| (subject.clone(), issued.obtained))
                .collect()
        };
        let ask = |router: &crate::config::Router| {
            client.call::<BySubject>(router.peer_address(), PATH, &held, POLL_INTERVAL)
        };
        for newer in join_all(config.routers.iter().map(ask)).await.into_iter().flatten() {
            let this = self.clone();
            if !newer.is_empty()
                && let Ok(Err(error)) = tokio::task::spawn_blocking(move || this.adopt(newer)).await
            {
                tracing::error!("cannot keep a certificate from a router: {error:#}");
            }
        }
    }

    pub(super) async fn follow(
        self: Arc<Self>,
        config: watch::Receiver<Arc<Config>>,
        client: Client,
    ) {
        loop {
            let config = config.borrow().clone();
            if config.acme().is_some() {
                self.catch_up(&config, &client).await;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    fn publish(&self, sources: &Sources) {
        let issued = sources.wanted.iter().filter_map(|subject| sources.issued.get(subject));
        let mut offered = Offered::default();
        self.expiry.reset();
        for certificate in sources.files.iter().chain(issued.map(|(_, certificate)| certificate)) {
            offered.fallback.get_or_insert_with(|| certificate.key.clone());
            let mut fresh =
                certificate.names.iter().filter(|name| !offered.by_name.contains_key(*name));
            if let Some(name) = fresh.next() {
                self.expiry.with_label_values(&[name]).set(certificate.not_after);
            }
            for name in &certificate.names {
                offered.by_name.entry(name.clone()).or_insert_with(|| certificate.key.clone());
            }
        }
        self.offered.store(Arc::new(offered));
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        let offered = self.offered.load();
        let by_name = hello.server_name().and_then(|name| {
            offered.by_name.get(name).or_else(|| offered.by_name.get(&wildcard_of(name)?))
        });
        by_name.or(offered.fallback.as_ref()).cloned()
    }
}

impl std::fmt::Debug for Certificates {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Certificates").finish_non_exhaustive()
    }
}

pub fn serves(certificates: &[Certificate], name: &str) -> bool {
    let wildcard = wildcard_of(name);
    let mut names = certificates.iter().flat_map(|certificate| &certificate.names);
    names.any(|served| served == name || Some(served) == wildcard.as_ref())
}

fn wildcard_of(name: &str) -> Option<String> {
    name.split_once('.').map(|(_, parent)| format!("*.{parent}"))
}

/// What a config says about certificates, with its files read.
pub struct FromConfig {
    pub files: Vec<Certificate>,
    wanted: Vec<String>,
}

pub fn read_files(config: &Config) -> anyhow::Result<FromConfig> {
    let read = |path: &Path| match text::read(path, MAX_PEM_BYTES) {
        Err(text::Error::NotUtf8 { .. }) => {
            bail!("{} is not PEM; convert DER or PKCS#12 with `openssl`", path.display())
        }
        text => text.with_context(|| format!("cannot read {}", path.display())),
    };
    let load = |CertificateFiles { cert, key }: &CertificateFiles| {
        Certificate::parse(&read(cert)?, &read(key)?)
            .with_context(|| format!("cannot use {} with {}", cert.display(), key.display()))
    };
    let files = config
        .tls
        .iter()
        .flat_map(|tls| &tls.certificates)
        .map(load)
        .collect::<anyhow::Result<_>>()?;
    Ok(FromConfig {
        files,
        wanted: config.acme_subjects().map(|subject| subject.name.to_string()).collect(),
    })
}

impl Certificate {
    fn parse(chain: &str, key: &str) -> anyhow::Result<Self> {
        let chain: Vec<_> =
            CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<_, _>>()?;
        let first =
            chain.first().context("there is no certificate in it; give the full chain, in PEM")?;
        let (_, leaf) = x509_parser::parse_x509_certificate(first)?;
        let alternatives = leaf.subject_alternative_name()?.map(|names| &names.value.general_names);
        let names = alternatives.into_iter().flatten().filter_map(|name| match name {
            GeneralName::DNSName(name) => Some(name.to_ascii_lowercase()),
            _ => None,
        });
        let (names, validity) = (names.collect(), leaf.validity().clone());
        let issuer = leaf.extensions().iter().find_map(|it| match it.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(it) => it.key_identifier.as_ref(),
            _ => None,
        });
        let id = issuer.map(|issuer| {
            [issuer.0, leaf.raw_serial()].map(|it| BASE64URL_NOPAD.encode(it)).join(".")
        });
        // The parser's own message could quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| {
            anyhow!("there is no private key in it; give it in PEM, with no passphrase")
        })?;
        let key = CertifiedKey::from_der(chain, key, &crypto())
            .context("the key does not belong to the first certificate of the chain")?;
        Ok(Self {
            names,
            not_before: validity.not_before.timestamp(),
            not_after: validity.not_after.timestamp(),
            id,
            key: Arc::new(key),
        })
    }
}
