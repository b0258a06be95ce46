//! An origin's servers, of which the first that is well gets each request.

use std::sync::Arc;
use std::time::Instant;

use http::header::VIA;
use http::{HeaderMap, Response};
use hyper::body::Incoming;
use prometheus::{Histogram, IntCounter};

use super::server::{Call, Server, is_gateway_error};
use super::upload::Upload;
use crate::caching::headers::CDN_LOOP;
use crate::edge::upstream::failure::Failure;
use crate::edge::upstream::metrics::Counts;

pub struct Servers {
    /// Never empty.
    pub all: Vec<Arc<Server>>,
    pub counts: Counts,
    /// For no response, then for 2xx to 5xx.
    pub responses: [IntCounter; 5],
    pub seconds: Histogram,
}

impl Call {
    /// Whether it may go to a second server once a first may have had it.
    pub fn is_repeatable(&self) -> bool {
        self.method.is_idempotent() && matches!(self.upload, Upload::Held(_))
    }
}

impl Servers {
    pub fn have_backups(&self) -> bool {
        self.all.len() > 1
    }

    /// Returns once a head is in.
    pub async fn send(&self, call: Call) -> Result<Response<Incoming>, Failure> {
        if let [only] = &self.all[..] {
            return self.ask(only, call).await;
        }
        let (well, out): (Vec<_>, Vec<_>) = self.all.iter().partition(|server| !server.is_out());
        let trial_fields = || -> HeaderMap {
            let kept = call.headers.iter().filter(|(name, _)| [VIA, CDN_LOOP].contains(name));
            kept.map(|(name, value)| (name.clone(), value.clone())).collect()
        };
        out.iter().for_each(|server| server.try_if_due(&call.path, trial_fields));

        let (mut gateway_error, mut failure) = (None, Failure::Gap);
        for (turn, server) in well.iter().chain(&out).enumerate() {
            // Those that are out are a last resort, and not worth a second wait.
            if turn >= well.len().max(1)
                && (gateway_error.is_some() || failure == Failure::TimedOut)
            {
                break;
            }
            let can_leave = call.is_repeatable() && turn + 1 < well.len();
            let answer = tokio::select! {
                biased;
                answer = self.ask(server, call.clone()) => answer,
                () = server.health.until_unreachable(), if can_leave => Err(Failure::TimedOut),
            };
            match answer {
                Ok(response) if call.is_repeatable() && is_gateway_error(response.status()) => {
                    gateway_error = Some(response)
                }
                Ok(response) => return Ok(response),
                Err(cause) if call.is_repeatable() || matches!(cause, Failure::Connect(_)) => {
                    failure = cause
                }
                Err(cause) => return Err(cause),
            }
        }
        gateway_error.ok_or(failure)
    }

    async fn ask(&self, server: &Arc<Server>, call: Call) -> Result<Response<Incoming>, Failure> {
        // An upload's time is the client's.
        let started = matches!(call.upload, Upload::Held(_)).then(Instant::now);
        let answer = server.send(call).await;
        if let Ok(response) = &answer {
            started.inspect(|started| self.seconds.observe(started.elapsed().as_secs_f64()));
            self.counts.answered.inc();
            self.responses[usize::from(response.status().as_u16() / 100).clamp(2, 5) - 1].inc();
        } else {
            self.counts.failed.inc();
            self.responses[0].inc();
        }
        answer
    }
}
