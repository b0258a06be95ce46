//! Rules: what each client has left of each `rate_limit`.

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::caching::eviction::{Cache, Policy};
use crate::config::Name;
use crate::matching::Rate;

/// Past this, those that have come only once are forgotten first. Nobody is refused for lack of room.
const MAX_CLIENTS: usize = 1 << 18;
const SHARDS: usize = 16;

pub struct Limiter {
    /// When each will have rested, in nanoseconds.
    clients: OnceLock<Cache<Account, Arc<AtomicU64>>>,
    started: Instant,
}

/// It outlasts a reload that leaves its rule in place.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Account {
    service: Name,
    rule: usize,
    rate: Rate,
    client: IpAddr,
}

impl Limiter {
    pub fn new(now: Instant) -> Self {
        Self { clients: OnceLock::new(), started: now }
    }

    /// Counts a request, or fails with how long the client must wait.
    pub fn spend(
        &self,
        service: &Name,
        rule: usize,
        rate: Rate,
        client: IpAddr,
        now: Instant,
    ) -> Result<(), Duration> {
        let client = match client {
            // One customer gets a whole /64.
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
            address => address,
        };
        let account = Account { service: service.clone(), rule, rate, client };
        let clients =
            self.clients.get_or_init(|| Cache::shared(Policy::Sieve, MAX_CLIENTS, SHARDS, |_| {}));
        let rested = clients.get(&account).unwrap_or_else(|| {
            let rested = Arc::<AtomicU64>::default();
            clients.insert(account, rested.clone(), 1);
            rested
        });
        let mut verdict = Ok(Duration::ZERO);
        let _ = rested.fetch_update(Relaxed, Relaxed, |rested| {
            verdict = rate.spend(Duration::from_nanos(rested), now - self.started);
            verdict.ok().map(|rested| rested.as_nanos() as u64)
        });
        verdict.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::FromText;

    #[test]
    fn a_flood_of_addresses_is_bounded_and_frees_no_busy_client() {
        let (now, service) = (Instant::now(), Name::from_text("s").unwrap());
        let (limiter, rate) =
            (Limiter::new(now), Rate { requests: 1, per: Duration::from_secs(60) });
        let passes = |client: IpAddr| limiter.spend(&service, 0, rate, client, now).is_ok();
        assert!(passes("2001:db8::1".parse().unwrap()));
        for number in 0..MAX_CLIENTS as u32 + 50_000 {
            assert!(number % 10_000 != 0 || !passes("2001:db8::2".parse().unwrap()));
            assert!(passes(IpAddr::V4(number.into())));
        }
        let mut kept = 0;
        limiter.clients.get().unwrap().for_each(|_, _| kept += 1);
        assert!(kept <= MAX_CLIENTS, "{kept}");
    }
}
