//! The servers behind a service.

use std::fmt;
use std::path::PathBuf;

use http::Uri;
use http::uri::{Authority, Scheme};

use super::{Fault, FromText, Table};

/// Where a service's objects come from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    pub scheme: Scheme,
    pub authority: Authority,
    /// Goes before every request's path. Empty, or starts with `/` and does not end with one.
    pub base_path: String,
}

impl FromText for Origin {
    const KIND: &'static str = "the URL of an origin";
    const FIX: &'static str = "write it like \"https://origin.example.com\" or \
        \"http://192.0.2.7:8080/files\", with no user name or query";

    fn from_text(text: &str) -> Option<Self> {
        let uri: Uri = text.parse().ok()?;
        let scheme = uri.scheme().filter(|s| [Scheme::HTTP, Scheme::HTTPS].contains(s))?;
        let authority: Authority = uri.authority()?.as_str().to_ascii_lowercase().parse().ok()?;
        let host_and_port =
            authority.as_str() == authority.host() || authority.port_u16() > Some(0);
        let plain = !text.contains(['?', '#']) && !authority.as_str().contains('@');
        (plain && host_and_port && !authority.host().is_empty()).then(|| Self {
            scheme: scheme.clone(),
            authority,
            base_path: uri.path().trim_end_matches('/').into(),
        })
    }
}

/// The URL that an object's path is appended to.
impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme, self.authority, self.base_path)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicUrl {
    pub scheme: Scheme,
    /// Without the scheme's usual port.
    pub authority: Authority,
    pub port: u16,
}

impl FromText for PublicUrl {
    const KIND: &'static str = "the URL of a site";
    const FIX: &'static str = "write it like \"https://www.example.com\", with no path";

    fn from_text(text: &str) -> Option<Self> {
        let Origin { scheme, authority, base_path } = Origin::from_text(text)?;
        let usual = if scheme == Scheme::HTTPS { 443 } else { 80 };
        let port = authority.port_u16().unwrap_or(usual);
        let authority = if port == usual { authority.host().parse().ok()? } else { authority };
        base_path.is_empty().then_some(Self { scheme, authority, port })
    }
}

/// The name by which an origin is asked, whatever address is dialled.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OriginHost(pub Authority);

impl FromText for OriginHost {
    const KIND: &'static str = "a host name";
    const FIX: &'static str = "write it like \"www.example.com\", with no scheme or path";

    fn from_text(text: &str) -> Option<Self> {
        let Origin { authority, .. } = Origin::from_text(&format!("http://{text}"))?;
        (!text.contains(['/', '*'])).then_some(Self(authority))
    }
}

/// A private bucket.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct S3 {
    pub region: String,
    pub credentials_file: PathBuf,
    /// The section of that file.
    pub profile: String,
}

impl S3 {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let region: String = table.required("region")?;
        if region.is_empty()
            || !region.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
        {
            let fix = "write it like \"eu-central-1\"; most servers other than Amazon's take \"us-east-1\"";
            return Err(table.fault("region", "expected the bucket's region", fix));
        }
        Ok(Self {
            region,
            credentials_file: table.required("credentials_file")?,
            profile: table.or("profile", "default".into())?,
        })
    }
}
