//! Response rate limiting, so that forged queries cannot aim our replies at a victim.

use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::quality::RandomState;

use crate::config::dns::Dns;

/// Flows that collide share an allowance. None can push another out, so a flood from many forged
/// networks cannot reset the victim's.
const BUCKETS: usize = 1 << 16;
const SECOND: u64 = 1_000_000_000;

pub struct RateLimit {
    /// When each bucket's allowance will be whole again, in nanoseconds.
    buckets: Box<[AtomicU64]>,
    hasher: RandomState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Send,
    /// Send it truncated. That amplifies nothing, and a real client asks again over TCP.
    Slip,
    Drop,
}

impl Default for RateLimit {
    fn default() -> Self {
        let buckets = (0..BUCKETS).map(|_| AtomicU64::new(0)).collect();
        Self { buckets, hasher: RandomState::default() }
    }
}

impl RateLimit {
    /// Counts one reply. Replies with an equal `subject` to one /24 or /56 share an allowance.
    pub fn judge(&self, rules: &Dns, client: IpAddr, subject: impl Hash, now: Duration) -> Verdict {
        if rules.rate_limit == 0 || rules.rate_limit_exempt.iter().any(|n| n.contains(&client)) {
            return Verdict::Send;
        }
        let network = match client {
            IpAddr::V4(address) => u64::from(address.to_bits() >> 8) | 1 << 63,
            IpAddr::V6(address) => (address.to_bits() >> 72) as u64,
        };
        let bucket = &self.buckets[self.hasher.hash_one((network, subject)) as usize % BUCKETS];
        let (now, cost) = (now.as_nanos() as u64, SECOND / u64::from(rules.rate_limit));
        let spend = |whole_at: u64| Some(whole_at.max(now) + cost).filter(|&at| at <= now + SECOND);
        match (bucket.fetch_update(Relaxed, Relaxed, spend), rules.rate_limit_slip) {
            (Ok(_), _) => Verdict::Send,
            (Err(_), slip @ 1..) if fastrand::u8(..slip) == 0 => Verdict::Slip,
            (Err(_), _) => Verdict::Drop,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::Config;

    fn defaults() -> Dns {
        Config::parse("zone = 'cdn.test'", Path::new("cdn.toml")).unwrap().dns
    }

    fn limit() -> RateLimit {
        fastrand::seed(1);
        RateLimit::default()
    }

    /// How many of a thousand replies at one moment get `verdict`.
    fn count(limit: &RateLimit, client: &str, millis: u64, verdict: Verdict) -> usize {
        let (rules, now) = (defaults(), Duration::from_millis(millis));
        (0..1000)
            .filter(|_| limit.judge(&rules, client.parse().unwrap(), (), now) == verdict)
            .count()
    }

    #[test]
    fn a_network_gets_a_second_s_allowance_at_once_and_then_the_steady_rate() {
        let limit = limit();
        assert_eq!(count(&limit, "10.0.0.1", 0, Verdict::Send), 200);
        assert_eq!(count(&limit, "10.0.0.200", 100, Verdict::Send), 20);
        assert_eq!(count(&limit, "10.0.0.1", 60_000, Verdict::Send), 200);
    }

    #[test]
    fn an_ipv6_network_is_a_56() {
        let limit = limit();
        assert_eq!(count(&limit, "2001:db8:0:1::1", 0, Verdict::Send), 200);
        assert_eq!(count(&limit, "2001:db8:0:ff::2", 0, Verdict::Send), 0);
    }

    #[test]
    fn about_half_of_the_excess_slips_through_truncated() {
        assert!((350..450).contains(&count(&limit(), "10.0.0.1", 0, Verdict::Slip)));
    }

    #[test]
    fn loopback_is_exempt() {
        for client in ["127.0.0.9", "::1"] {
            assert_eq!(count(&limit(), client, 0, Verdict::Send), 1000);
        }
    }
}
