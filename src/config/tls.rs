//! `[tls]`: where certificates for HTTPS come from.

use std::path::PathBuf;

use http::Uri;

use super::{Domain, Fault, FromText, Table};

#[derive(Debug, Clone, PartialEq)]
pub struct Tls {
    pub certificates: Vec<CertificateFiles>,
    pub acme: Option<Acme>,
    /// Edges also serve HTTP/3, on the same port over UDP.
    pub http3: bool,
}

impl Tls {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let certificates = table.tables("certificates", |table| {
            Ok(CertificateFiles { cert: table.required("cert")?, key: table.required("key")? })
        })?;
        Ok(Self {
            certificates,
            http3: table.or("http3", false)?,
            acme: table.optional_table("acme", Acme::read)?,
        })
    }
}

/// A chain and its private key, in PEM.
#[derive(Debug, Clone, PartialEq)]
pub struct CertificateFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Acme {
    /// Has no default: naming a CA is how the operator accepts its terms.
    pub directory: Uri,
    pub email: Option<String>,
    /// Roots that the directory's own certificate is checked against, in place of the system's.
    pub ca_file: Option<PathBuf>,
}

impl Acme {
    fn read(table: &mut Table) -> Result<Self, Fault> {
        let DirectoryUrl(directory) = table.required("directory")?;
        Ok(Self { directory, email: table.optional("email")?, ca_file: table.optional("ca_file")? })
    }
}

/// What one certificate is ordered for. A customer's name has its own, so that a fault in that
/// customer's DNS cannot hold up the service's.
#[derive(Debug, Clone)]
pub struct Subject {
    pub name: Domain,
    /// The service's domain: challenges are answered at `_acme-challenge` below it.
    pub service: Domain,
}

impl Subject {
    /// The names in the certificate.
    pub fn names(&self) -> Vec<String> {
        let wildcard = (self.name == self.service).then(|| format!("*.{}", self.name));
        [self.name.to_string()].into_iter().chain(wildcard).collect()
    }
}

#[derive(Debug)]
struct DirectoryUrl(Uri);

impl FromText for DirectoryUrl {
    const KIND: &'static str = "the https URL of an ACME directory";
    const FIX: &'static str =
        "Let's Encrypt's is \"https://acme-v02.api.letsencrypt.org/directory\"";

    fn from_text(text: &str) -> Option<Self> {
        text.parse().ok().filter(|uri: &Uri| uri.scheme_str() == Some("https")).map(Self)
    }
}
