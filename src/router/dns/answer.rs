//! From the bytes of a query to those of its reply, with no socket and no clock.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use super::State;
use super::code::Code;
use super::cookie::CookieKey;
use super::dnssec::Charge;
use super::query::{Query, Question};
use super::rate_limit::{RateLimit, Verdict};
use super::reply::{CLASS_IN, MAX_UDP_SIZE, Options, Reply};
use super::sections::Sections;
use super::served::Served;
use super::subject::Subject;
use super::tiers::Child;
use super::writer::{Signing, Unwritten, Writer};
use crate::config::{Name, RegionId};
use crate::zone::Type;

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
    /// Or anything else that proves its sender, and carries messages of any size.
    Tcp,
}

#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For cookies, which other routers must be able to date.
    pub wall: SystemTime,
    /// For the rate limit, which a step of the wall clock must not upset.
    pub uptime: Duration,
}

impl Now {
    fn unix_seconds(self) -> u32 {
        self.wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() as u32
    }
}

/// What became of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub kind: Option<Type>,
    pub code: Code,
    pub truncated: bool,
    pub verdict: Verdict,
    pub subnet: Option<IpAddr>,
    /// The client's, if the answer goes by it.
    pub region: Option<RegionId>,
    /// It needed a signature that the budget did not allow.
    pub is_over_budget: bool,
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
        let cookie =
            offered.map(|cookie| self.cookie_key.check(cookie, client.address, now.unix_seconds()));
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
            (None, Some(question), _) => zone_for(state, question).map(|served| (question, served)),
            // A query may ask for a cookie alone (RFC 7873, section 5.4).
            (None, None, Some(cookie)) if cookie.has_server_part() && !has_valid_cookie => {
                Err(Code::BadCookie)
            }
            (None, None, Some(_)) => Err(Code::NoError),
            (None, None, None) => Err(Code::FormErr),
        };
        let (subnet, is_proven) = (
            edns.and_then(|edns| edns.subnet?.address),
            has_valid_cookie || client.transport != Transport::Udp,
        );
        let (mut region, mut written) = (None, Ok(()));
        let (mut code, verdict) = match asked {
            Err(code) => (code, limit(Subject::Refusal)),
            Ok((question, served)) => {
                let found = served.lookup(&question.name, question.kind);
                // Judged before edges are chosen, so that a forged flood adds nothing to their load.
                let verdict = limit(Subject::of(&found, question.kind));
                let signer = state
                    .authority()
                    .signer
                    .as_ref()
                    .filter(|_| edns.is_some_and(|edns| edns.dnssec_ok));
                let charge = if is_proven {
                    Charge::Proven(now.uptime)
                } else {
                    Charge::Unproven(now.uptime)
                };
                let signing =
                    signer.map(|signer| Signing { signer, now: now.unix_seconds(), charge });
                let child = Child::of(state, served, question, client.address, &self.nsid);
                let origin = child.as_ref().map_or(served.zone.origin(), |child| &child.origin);
                reply.compact_ok = signing.is_some() && edns.is_some_and(|edns| edns.compact_ok);
                let hides_absence = (signing.is_some() && !reply.compact_ok)
                    || child.as_ref().is_some_and(|child| child.refers);
                let out = Writer { reply: &mut reply, served, origin, signing };
                let mut sections = Sections {
                    state,
                    resolver: client.address,
                    subnet,
                    out,
                    region: None,
                    has_failed: false,
                };
                written = match &child {
                    _ if verdict != Verdict::Send => Ok(()),
                    Some(child) => sections.write_in(child, &found, question.kind),
                    None => sections.write(&found, question.kind),
                };
                region = sections.region;
                match Code::of(&found.end) {
                    // Unlike an empty answer, a failure lets resolvers go on with the one they have.
                    _ if sections.has_failed => (Code::ServFail, verdict),
                    Code::NxDomain if hides_absence => (Code::NoError, verdict),
                    code => (code, verdict),
                }
            }
        };
        // A real resolver comes back over TCP, where no forged flood has used the budget up.
        let is_over_budget = written == Err(Unwritten::OverBudget);
        if code == Code::ServFail || (is_over_budget && is_proven) {
            (code, written, reply.authoritative) = (Code::ServFail, Ok(()), false);
            reply.clear();
        }
        let truncated = written.is_err() || verdict == Verdict::Slip;
        if truncated {
            reply.truncate();
        }
        reply.finish(code);
        if verdict == Verdict::Drop {
            out.clear();
        }
        Some(Outcome {
            kind: query.question.as_ref().map(|q| q.kind),
            code,
            truncated,
            verdict,
            subnet,
            region,
            is_over_budget,
        })
    }
}

fn zone_for<'s>(state: &'s impl State, question: &Question) -> Result<&'s Served, Code> {
    let authority = state.authority();
    let served = authority
        .zone_of(&question.name, question.kind)
        .filter(|_| matches!(question.class, CLASS_IN | CLASS_ANY));
    match (question.kind, served) {
        (Type::OPT | Type::TSIG | Type::NXNAME, _) => Err(Code::FormErr),
        // A copy of the zone would lack the steered names.
        (_, None) | (Type::AXFR | Type::IXFR, _) => Err(Code::Refused),
        // No validator asks for signatures apart from what they sign.
        (Type::RRSIG, _) if authority.signer.is_some() => Err(Code::Refused),
        (Type::TKEY | Type::MAILA | Type::MAILB, _) => Err(Code::NotImp),
        (_, Some(served)) => Ok(served),
    }
}
