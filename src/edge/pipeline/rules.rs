//! Rules: acts on what a service's rules make of a request, before any copy is looked for.

use std::net::IpAddr;
use std::time::Instant;

use http::header::{CACHE_CONTROL, RETRY_AFTER};
use http::{HeaderValue, Request, StatusCode};

use super::admit::Identified;
use super::answer::Answer;
use super::limiter::Limiter;
use super::settings::Settings;
use crate::config::Service;
use crate::routing::rules::{Reach, Ruling, facts};

/// Refuses or rewrites `target`. `None` if no rule is met. Without a `client` it is a prefetch.
pub fn judge<B>(
    settings: &Settings,
    limiter: Option<&Limiter>,
    request: &Request<B>,
    client: Option<IpAddr>,
    target: &mut Identified,
) -> Option<Box<Ruling>> {
    let service = &settings.config[target.service];
    if service.rules.is_empty() || target.refusal.is_some() {
        return None;
    }
    let reach = if client.is_some() { Reach::Client } else { Reach::Prefetch };
    let mut ruling = match Ruling::of(
        &service.rules,
        &target.key,
        &facts(request, client, &settings.countries),
        reach,
    ) {
        Ok(ruling) if ruling.changes_nothing() => return None,
        Ok(ruling) => Box::new(ruling),
        Err(error) => {
            target.refusal = Some(Answer::error(StatusCode::BAD_REQUEST, error).into());
            return None;
        }
    };
    if let Some(key) = ruling.rewrite.take() {
        (target.id, target.key) = (settings.services.key_id(target.service, &key), key.into());
    }
    if ruling.is_denied {
        target.refusal =
            Some(Answer::by_rule(StatusCode::FORBIDDEN, "this request is not allowed").into());
    } else if let Some((rule, client)) = ruling.rate_limit.zip(client)
        && let Some(limiter) = limiter
        && let Some(rate) = service.rules[rule].rate_limit
        && let Err(wait) = limiter.spend(&service.name, rule, rate, client, Instant::now())
    {
        let refusal =
            Answer::by_rule(StatusCode::TOO_MANY_REQUESTS, "too many requests; try again later");
        target.refusal =
            Some(refusal.with(RETRY_AFTER, (wait.as_secs_f64().ceil() as u64).into()).into());
    } else if let Some(to) = &ruling.redirect {
        let prefix = request.uri().path().get(..target.prefix_len).filter(|_| to.starts_with('/'));
        target.refusal =
            Some(redirect(service, &ruling, [prefix.unwrap_or_default(), to].concat()).into());
    }
    Some(ruling)
}

fn redirect(service: &Service, ruling: &Ruling, to: String) -> Answer {
    let Ok(location) = HeaderValue::try_from(to.into_bytes()) else {
        return Answer::error(StatusCode::BAD_REQUEST, "this query cannot be carried over");
    };
    let answer = Answer::redirect(StatusCode::MOVED_PERMANENTLY, location);
    // Browsers keep a 301 for good, even when the cookie or the network that caused it has changed.
    match ruling.met.last().is_some_and(|&rule| service.rules[rule].is_by_path()) {
        true => answer,
        false => answer.with(CACHE_CONTROL, HeaderValue::from_static("no-store")),
    }
}
