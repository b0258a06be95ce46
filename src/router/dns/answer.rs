//! From the bytes of a query to those of its reply, with no socket and no clock.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use super::State;
use super::code::Code;
use super::cookie::CookieKey;
use super::names::{Role, ServiceName};
use super::query::{Query, Question};
use super::rate_limit::{RateLimit, Verdict};
use super::reply::{CLASS_IN, MAX_UDP_SIZE, Options, Reply};
use super::sections::{Sections, Subject};
use crate::config::Name;
use crate::zone::{End, Type};

/// What any client can take over UDP (RFC 1035, section 4.2.1).
const MIN_UDP_SIZE: u16 = 512;
const CLASS_ANY: u16 = 255;

/// The part of a name server that outlives reloads.
pub struct Responder {
    nsid: Name,
    cookie_key: CookieKey,
    rate_limit: RateLimit,
}

#[derive(Clone, Copy, Debug)]
pub struct Client {
    /// Never an IPv4 address in IPv6 form.
    pub address: IpAddr,
    pub transport: Transport,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp,
    Tcp,
}

#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For cookies, which other routers must be able to date.
    pub wall: SystemTime,
    /// For the rate limit, which a step of the wall clock must not upset.
    pub uptime: Duration,
}

/// What became of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub kind: Option<Type>,
    pub code: Code,
    pub truncated: bool,
    pub verdict: Verdict,
}

impl Responder {
    /// `router` names this server to whoever asks by NSID. Routers share `cookie_key`.
    pub fn new(router: Name, cookie_key: [u8; 32]) -> Self {
        let cookie_key = CookieKey(std::array::from_fn(|at| cookie_key[at]));
        Self { nsid: router, cookie_key, rate_limit: RateLimit::default() }
    }

    /// Replaces the contents of `out` with the reply, or with nothing if none is to be sent.
    /// `None` if the packet is no query.
    pub fn answer(
        &self,
        state: &impl State,
        packet: &[u8],
        client: Client,
        now: Now,
        out: &mut Vec<u8>,
    ) -> Option<Outcome> {
        out.clear();
        let query = &Query::read(packet)?;
        let edns = query.edns.as_ref();
        let offered = edns.and_then(|edns| edns.cookie);
        let cookie = offered.map(|cookie| {
            let seconds = now.wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            self.cookie_key.check(cookie, client.address, seconds.as_secs() as u32)
        });
        let has_valid_cookie = cookie.as_ref().is_some_and(|cookie| cookie.was_valid);
        let options = Options {
            cookie: cookie.as_ref().map(|cookie| &cookie.option[..]),
            nsid: edns.filter(|edns| edns.wants_nsid).map(|_| self.nsid.as_bytes()),
        };
        let size = match client.transport {
            Transport::Udp => {
                edns.map_or(0, |edns| edns.udp_size).clamp(MIN_UDP_SIZE, MAX_UDP_SIZE)
            }
            Transport::Tcp => u16::MAX,
        };
        let mut reply = Reply::new(query, options, size, out);

        let limit = |subject: Subject| match client.transport {
            Transport::Udp if !has_valid_cookie => {
                self.rate_limit.judge(&state.config().dns, client.address, subject, now.uptime)
            }
            _ => Verdict::Send,
        };
        let asked = match (query.fault, &query.question, offered) {
            (Some(code), ..) => Err(code),
            (None, Some(question), _) => refusal(state, question).map_or(Ok(question), Err),
            // A query may ask for a cookie alone (RFC 7873, section 5.4).
            (None, None, Some(cookie)) if cookie.has_server_part() && !has_valid_cookie => {
                Err(Code::BadCookie)
            }
            (None, None, Some(_)) => Err(Code::NoError),
            (None, None, None) => Err(Code::FormErr),
        };
        let found =
            asked.map(|asked| (state.authority().lookup(&asked.name, asked.kind), asked.kind));
        let (code, verdict, fits) = match &found {
            Err(code) => (*code, limit(Subject::Refusal), true),
            // Unlike an empty answer, a failure lets resolvers go on with the one they have.
            Ok((found, kind)) if is_steered(&found.end, *kind) && state.is_drained() => {
                (Code::ServFail, limit(Subject::Refusal), true)
            }
            Ok((found, kind)) => {
                // Judged before edges are chosen, so that a forged flood adds nothing to their load.
                let verdict = limit(Subject::of(found, *kind));
                let subnet = edns.and_then(|edns| edns.subnet?.address);
                let mut sections =
                    Sections { state, resolver: client.address, subnet, reply: &mut reply };
                let fits = verdict != Verdict::Send || sections.write(found, *kind).is_ok();
                (Code::of(&found.end), verdict, fits)
            }
        };
        let truncated = !fits || verdict == Verdict::Slip;
        if truncated {
            reply.truncate();
        }
        reply.finish(code);
        if verdict == Verdict::Drop {
            out.clear();
        }
        Some(Outcome { kind: query.question.as_ref().map(|q| q.kind), code, truncated, verdict })
    }
}

fn refusal(state: &impl State, question: &Question) -> Option<Code> {
    let is_ours = matches!(question.class, CLASS_IN | CLASS_ANY)
        && question.name.is_within(state.authority().zone.origin());
    match question.kind {
        Type::OPT | Type::TSIG => Some(Code::FormErr),
        _ if !is_ours => Some(Code::Refused),
        // A copy of the zone would lack the steered names.
        Type::AXFR | Type::IXFR => Some(Code::Refused),
        Type::TKEY | Type::MAILA | Type::MAILB => Some(Code::NotImp),
        _ => None,
    }
}

fn is_steered(end: &End<'_, ServiceName>, kind: Type) -> bool {
    matches!(end, End::Overlay(ServiceName { role: Role::Steered(_), .. }))
        && matches!(kind, Type::A | Type::AAAA | Type::ANY)
}
