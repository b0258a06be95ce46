//! One order, from the account to the chain.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, anyhow};
use data_encoding::BASE64;
use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeType, Identifier, Key, NewOrder,
    Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;

use super::ca::Ca;
use crate::config::{Acme, Subject};
use crate::node::certificates::Issued;
use crate::node::files;
use crate::router::gossip::Challenge;
use crate::router::shared::Router;

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(120));
const NO_DNS_01: &str = "the CA offers no dns-01 challenge";

/// `replaces` is the CA's name for the certificate that it renews. `publish` is given the challenges.
pub async fn place(
    router: &Router,
    account: &Account,
    acme: &Acme,
    subject: &Subject,
    replaces: Option<&str>,
    publish: impl FnOnce(Vec<Challenge>),
) -> anyhow::Result<Issued> {
    let identifiers: Vec<_> = subject.names().into_iter().map(Identifier::Dns).collect();
    let renewal =
        replaces.and_then(|id| id.split_once('.')).map(|(key, serial)| CertificateIdentifier {
            authority_key_identifier: key.to_owned().into(),
            serial: serial.to_owned().into(),
        });
    let mut order = account
        .new_order(&renewal.into_iter().fold(NewOrder::new(&identifiers), NewOrder::replaces))
        .await?;

    // The CA may ask any router, and asks for the name and its wildcard at the same record.
    publish(challenges(&mut order, subject).await?);
    while router.tell_routers().await.iter().any(|behind| router.steering.lock().is_up(behind)) {
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending {
            authorization.challenge(ChallengeType::Dns01).context(NO_DNS_01)?.set_ready().await?;
        }
    }
    match order.poll_ready(&POLLING).await {
        Ok(OrderStatus::Ready) => {}
        outcome => {
            let own =
                outcome.map_or_else(Into::into, |_| anyhow!("the CA did not accept the challenge"));
            return Err(refusal(&mut order).await.unwrap_or(own));
        }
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
pub async fn account(ca: Ca, acme: &Acme, state_dir: &Path) -> anyhow::Result<Account> {
    let file = state_dir.join("acme-account.json");
    let der = tokio::task::spawn_blocking(move || account_key(&file)).await??;
    let key = (Key::from_pkcs8_der(der.clone_key())?, der.into());

    let builder = Account::builder_with_http(Box::new(ca));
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

/// A CA gives its reason on the challenge, or on the order.
async fn refusal(order: &mut Order) -> Option<anyhow::Error> {
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        if let Ok(state) = authorization.refresh().await
            && let Some(problem) =
                state.challenges.iter().find_map(|challenge| challenge.error.as_ref())
        {
            return Some(anyhow!("{problem}"));
        }
    }
    order.refresh().await.ok()?.error.as_ref().map(|problem| anyhow!("{problem}"))
}
