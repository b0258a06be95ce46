//! What became of each prefetch.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::{IntCounterVec, Registry};

use crate::config::{Name, Prefetch};
use crate::node::metrics::counters;
use crate::placement::KeyId;

/// One that no client has asked for within this time, or before so many others, was wasted.
const USED_WITHIN: Duration = Duration::from_secs(120);
const MAX_OPEN: usize = 1 << 16;

pub struct Ledger {
    open: Mutex<Open>,
    counts: IntCounterVec,
    bytes: IntCounterVec,
}

#[derive(Default)]
struct Open {
    entries: HashMap<KeyId, Entry>,
    /// Oldest first. Some have been closed.
    order: VecDeque<(KeyId, Instant)>,
}

struct Entry {
    account: Account,
    since: Instant,
    bytes: u64,
}

#[derive(Clone)]
pub struct Account {
    pub service: Name,
    pub method: Prefetch,
}

impl Ledger {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let family = |name, help| counters(registry, name, help, &["service", "method", "result"]);
        let counts = family("waypost_prefetches_total", "Prefetches, by what became of them.")?;
        Ok(Self {
            open: Mutex::default(),
            counts,
            bytes: family(
                "waypost_prefetch_bytes_total",
                "Bytes prefetched, and those of them wasted.",
            )?,
        })
    }

    pub fn count(&self, account: &Account, result: &str, bytes: Option<u64>) {
        let labels = [&*account.service, account.method.name(), result];
        self.counts.with_label_values(&labels).inc();
        bytes.inspect(|&bytes| self.bytes.with_label_values(&labels).inc_by(bytes));
    }

    /// From now on a client that asks for it gains.
    pub fn open(&self, id: KeyId, account: Account, now: Instant) {
        self.close_old(now);
        let mut open = self.open.lock();
        open.order.push_back((id, now));
        if let Some(unused) = open.entries.insert(id, Entry { account, since: now, bytes: 0 }) {
            self.count(&unused.account, "wasted", Some(unused.bytes));
        }
    }

    /// Without `bytes`, nothing was stored.
    pub fn note_end(&self, id: KeyId, account: &Account, bytes: Option<u64>) {
        let entries = &mut self.open.lock().entries;
        match bytes {
            Some(bytes) => entries.get_mut(&id).into_iter().for_each(|entry| entry.bytes = bytes),
            None => drop(entries.remove(&id)),
        }
        self.count(account, if bytes.is_some() { "fetched" } else { "failed" }, bytes);
    }

    pub fn note_request(&self, id: KeyId) {
        let used = self.open.lock().entries.remove(&id);
        used.inspect(|entry| self.count(&entry.account, "used", None));
    }

    pub fn close_old(&self, now: Instant) {
        let Open { entries, order } = &mut *self.open.lock();
        while let Some(&(id, since)) = order.front()
            && (now >= since + USED_WITHIN || order.len() >= MAX_OPEN)
        {
            order.pop_front();
            if entries.get(&id).is_some_and(|entry| entry.since == since)
                && let Some(entry) = entries.remove(&id)
            {
                self.count(&entry.account, "wasted", Some(entry.bytes));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::FromText;

    #[test]
    fn each_prefetch_ends_as_used_wasted_or_failed() {
        let (ledger, now) = (Ledger::new(&Registry::new()).unwrap(), Instant::now());
        let account = Account { service: Name::from_text("s").unwrap(), method: Prefetch::Page };
        for (key, bytes) in [("used", Some(1)), ("wasted", Some(10)), ("failed", None)] {
            ledger.open(KeyId::new(key), account.clone(), now);
            ledger.note_end(KeyId::new(key), &account, bytes);
        }
        (0..2).for_each(|_| ledger.note_request(KeyId::new("used")));
        ledger.close_old(now + USED_WITHIN);
        let of =
            |family: &IntCounterVec, result| family.with_label_values(&["s", "page", result]).get();
        assert_eq!(
            ["fetched", "used", "wasted", "failed"].map(|it| of(&ledger.counts, it)),
            [2, 1, 1, 1]
        );
        assert_eq!(["fetched", "wasted"].map(|it| of(&ledger.bytes, it)), [11, 10]);
    }
}
