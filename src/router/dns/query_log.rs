//! A line of the log for each query.

use std::net::IpAddr;

use hickory_proto::op::Message;
use tracing::Level;

use super::answer::Outcome;
use crate::config::Config;

#[inline]
pub fn is_on(config: &Config) -> bool {
    config.dns.query_log || tracing::enabled!(Level::DEBUG)
}

#[cold]
pub fn write(config: &Config, resolver: IpAddr, outcome: &Outcome, reply: &[u8]) {
    let Ok(reply) = Message::from_vec(reply) else { return };
    let answer: Vec<_> = reply
        .answers
        .iter()
        .filter(|it| !it.record_type().is_rrsig())
        .map(|it| it.data.to_string())
        .collect();
    tracing::info!(
        %resolver,
        subnet = outcome.subnet.map(tracing::field::display),
        region = outcome.region.and_then(|it| config.regions.get(it.index())).map(|it| it.name.as_str()),
        name = reply.queries.first().map(|it| it.name().to_ascii()),
        r#type = outcome.kind.map(tracing::field::display),
        code = ?outcome.code,
        answer = answer.join(" "),
        "query"
    );
}
