//! One order, from the account to the chain.

use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, anyhow};
use data_encoding::BASE64;
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Identifier, Key, NewOrder, Order, OrderStatus,
    RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;

use crate::config::{Acme, Subject};
use crate::fleet::tls;
use crate::node::certificates::Issued;
use crate::node::files;
use crate::router::gossip::Challenge;
use crate::router::shared::Router;

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(120));
const NO_DNS_01: &str = "the CA offers no dns-01 challenge";

pub async fn place(router: &Router, acme: &Acme, subject: &Subject) -> anyhow::Result<Issued> {
    let account = account(acme, &router.base.state_dir).await;
    let account = account.with_context(|| format!("cannot register with {}", acme.directory))?;
    let identifiers: Vec<_> = subject.names().into_iter().map(Identifier::Dns).collect();
    let mut order = account.new_order(&NewOrder::new(&identifiers)).await?;

    // The CA may ask any router, and asks for the name and its wildcard at the same record.
    let challenges = challenges(&mut order, subject).await?;
    router.steering.lock().set_challenges(challenges, Instant::now());
    let behind = router.tell_routers().await;
    if !behind.is_empty() {
        tracing::warn!("cannot hand the ACME challenge to {}", behind.join(", "));
    }
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending {
            authorization.challenge(ChallengeType::Dns01).context(NO_DNS_01)?.set_ready().await?;
        }
    }
    if !matches!(order.poll_ready(&POLLING).await, Ok(OrderStatus::Ready)) {
        return Err(refusal(&mut order).await);
    }

    let key = KeyPair::generate()?;
    let mut request = CertificateParams::new(subject.names())?;
    request.distinguished_name = DistinguishedName::new();
    order.finalize_csr(request.serialize_request(&key)?.der()).await?;
    Ok(Issued {
        chain: order.poll_certificate(&POLLING).await?,
        key: key.serialize_pem(),
        directory: acme.directory.to_string(),
        obtained: UNIX_EPOCH.elapsed()?.as_secs(),
    })
}

/// Registering a known key again finds its account, so the key is all that needs keeping.
async fn account(acme: &Acme, state_dir: &Path) -> anyhow::Result<Account> {
    let file = state_dir.join("acme-account.json");
    let der = tokio::task::spawn_blocking(move || account_key(&file)).await??;
    let key = (Key::from_pkcs8_der(der.clone_key())?, der.into());

    let tls = tls::verifying_client(acme.ca_file.as_deref())?;
    let connector =
        HttpsConnectorBuilder::new().with_tls_config(tls).https_only().enable_http1().build();
    let builder = Account::builder_with_http(Box::new(
        Client::builder(TokioExecutor::new()).build(connector),
    ));
    let (account, _) = builder.create_from_key(key, acme.directory.to_string()).await?;
    if let Some(email) = &acme.email {
        account.update_contacts(&[&format!("mailto:{email}")]).await?;
    }
    Ok(account)
}

fn account_key(file: &Path) -> anyhow::Result<PrivatePkcs8KeyDer<'static>> {
    if let Some(text) = files::load::<String>(file)? {
        let der = BASE64.decode(text.as_bytes());
        return Ok(der
            .with_context(|| format!("{} is damaged; delete it", file.display()))?
            .into());
    }
    let (_, der) = Key::generate_pkcs8()?;
    files::save(file, &BASE64.encode(der.secret_pkcs8_der()))?;
    Ok(der)
}

async fn challenges(order: &mut Order, subject: &Subject) -> anyhow::Result<Vec<Challenge>> {
    let mut challenges = Vec::new();
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending {
            let challenge = authorization.challenge(ChallengeType::Dns01).context(NO_DNS_01)?;
            let value = challenge.key_authorization().dns_value();
            challenges.push(Challenge { service: subject.service.to_string(), value });
        }
    }
    Ok(challenges)
}

/// The CA gives its reason on the challenge, not on the order.
async fn refusal(order: &mut Order) -> anyhow::Error {
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        if let Ok(state) = authorization.refresh().await
            && let Some(problem) =
                state.challenges.iter().find_map(|challenge| challenge.error.as_ref())
        {
            return anyhow!("{problem}");
        }
    }
    anyhow!("the CA did not accept the challenge")
}
