//! Look up, and then fetch or pass: the stages that a client's request shares with the edge's own.

use std::sync::Arc;

use futures_util::FutureExt;
use http::header::ALLOW;
use http::{HeaderValue, Method, StatusCode};

use super::admit::Admitted;
use super::answer::Answer;
use super::fetch::{self, Unanswered};
use super::limiter::Limiter;
use super::lookup::{Copies, Lookup};
use super::outcome::{Forward, Outcome};
use super::settings::Settings;
use super::{deliver, pass, tunnel};
use crate::edge::fill::{CacheRequest, Fills};
use crate::edge::object::Reach;
use crate::edge::shares::Shares;
use crate::edge::upstream::Failure;

pub struct Retriever {
    pub copies: Copies,
    pub fills: Fills,
    pub limiter: Limiter,
    /// The clients that wait for a response's head.
    pub waiting: Shares,
}

impl Retriever {
    pub fn new(copies: Copies, fills: Fills) -> Self {
        Self {
            copies,
            fills,
            limiter: Limiter::new(std::time::Instant::now()),
            waiting: Shares::default(),
        }
    }

    pub async fn fetch_or_pass(
        &self,
        request: CacheRequest,
        crowded: bool,
    ) -> Result<Answer, Unanswered> {
        let request = Arc::new(request);
        match fetch::fetch(&self.copies, &self.fills, &request, crowded).await {
            Err(Unanswered::Bypass(_)) if request.directives().only_if_cached => {
                Err(Unanswered::NotStored)
            }
            Err(Unanswered::Bypass(reason)) => {
                Ok(pass::bypass(&self.fills, &request, reason).await)
            }
            result => result,
        }
    }

    pub fn hit(&self, request: &CacheRequest) -> Option<Answer> {
        let Lookup::Fresh(stored) = self.copies.look_up(request, Reach::Memory).now_or_never()?
        else {
            return None;
        };
        deliver::at_hand(request, &stored.object, Outcome::local(stored.tier.into()))
    }

    pub async fn forward(&self, settings: &Settings, admitted: Admitted) -> Answer {
        // A request that goes no further cannot go round.
        if admitted.request.backend.has_seen(&admitted.request.received)
            && !(admitted.is_cacheable() && admitted.request.directives().only_if_cached)
        {
            let reason = if admitted.request.service().is_web() {
                "this request has been through this proxy before"
            } else {
                "the service's origin leads back to this CDN"
            };
            return Answer::error(StatusCode::LOOP_DETECTED, reason);
        }
        if let Some(status) =
            admitted.request.backend.origin.refusal(&admitted.method, &admitted.request.key)
        {
            let refusal = Answer::by_rule(status, status.canonical_reason().unwrap_or_default());
            return refusal.with(ALLOW, HeaderValue::from_static("GET, HEAD, OPTIONS"));
        }
        // Clients of one hung origin must not take the connections that other services need.
        let (backend, bound) = (&admitted.request.backend, settings.config.limits.connections);
        let name = &backend.service().name;
        let crowded = !self.waiting.has_room(name, bound) && backend.origin.is_stalled();
        let _waiting = self.waiting.take(name);
        if !admitted.is_cacheable() {
            if crowded {
                return Answer::failed(&Failure::Crowded, Forward::Method);
            }
            if admitted.method == Method::CONNECT {
                return tunnel::connect(&admitted.request.backend).await;
            }
            return pass::pass(&self.fills, &settings.services, admitted).await;
        }
        match self.fetch_or_pass(admitted.request, crowded).await {
            Ok(answer) => answer,
            Err(Unanswered::Failed(failure, reason)) => Answer::failed(&failure, reason),
            Err(_) => {
                let reason = "only-if-cached, and no fresh copy is stored";
                Answer::error(StatusCode::GATEWAY_TIMEOUT, reason)
            }
        }
    }
}
