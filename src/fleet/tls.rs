//! The cryptography behind every TLS connection, and whom to trust outside the fleet.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::text;

const MAX_ROOTS_BYTES: u64 = 8 << 20;

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but needs no big C build")]
pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Verifies servers against the roots in `ca_file`, or without one against the system's.
pub fn verifying_client(ca_file: Option<&Path>) -> anyhow::Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    match ca_file {
        None => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        Some(file) => {
            let pem = text::read(file, MAX_ROOTS_BYTES)
                .with_context(|| format!("cannot read the CA file {}", file.display()))?;
            roots.add_parsable_certificates(
                CertificateDer::pem_slice_iter(pem.as_bytes()).flatten(),
            );
            ensure!(
                !roots.is_empty(),
                "{} holds no certificate; give the CA's, in PEM",
                file.display()
            );
        }
    }
    let builder =
        ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
