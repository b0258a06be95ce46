//! A self-signed certificate for one service.

use data_encoding::BASE64;
use rcgen::PublicKeyData;
use ring::digest::{SHA256, digest};

use super::{Cdn, ZONE};

/// What makes a client trust it.
pub struct Trust {
    pub pem: String,
    pub chromium_flag: String,
}

impl Cdn {
    /// Adds a `[tls]` table, with `keys` in it.
    pub fn certify(&mut self, service: &str, keys: &str) -> Trust {
        let made = rcgen::generate_simple_self_signed([
            format!("{service}.{ZONE}"),
            format!("*.{service}.{ZONE}"),
        ])
        .unwrap();
        self.write("site.pem", made.cert.pem());
        self.write("site.key", made.signing_key.serialize_pem());
        self.tables(&format!(
            "[tls]\ncertificates = [{{ cert = 'site.pem', key = 'site.key' }}]\n{keys}"
        ));
        let key =
            BASE64.encode(digest(&SHA256, &made.signing_key.subject_public_key_info()).as_ref());
        Trust {
            pem: made.cert.pem(),
            chromium_flag: format!("--ignore-certificate-errors-spki-list={key}"),
        }
    }
}
