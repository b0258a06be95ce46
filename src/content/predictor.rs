//! Learns what follows what: from all clients together, as a dependency graph (Padmanabhan and Mogul,
//! 1996), and from the numbers in one client's own run.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use smallvec::SmallVec;

use super::numbering;
use crate::recent::Recent;

/// A request follows its client's last so many, if they came within so many seconds.
const WINDOW: usize = 3;
const WINDOW_SECONDS: f64 = 60.0;
const FOLLOWERS: usize = 6;
/// A key is predicted once it has followed this often, and at least half of the time.
const LEAST_EVIDENCE: u32 = 2;
/// Counts are halved here, so that old habits fade.
const MOST_VISITS: u32 = 64;
const MAX_KEY_BYTES: usize = 512;
const MAX_CLIENTS: usize = 1 << 14;
const MAX_KEYS: usize = 1 << 15;

pub struct Predictor {
    runs: Recent<Option<IpAddr>, Run>,
    graph: Recent<Arc<str>, Followers>,
}

#[derive(Default)]
struct Run {
    /// Oldest first, with their times.
    keys: VecDeque<(Arc<str>, f64)>,
    /// Between the last two.
    step: Option<i64>,
}

#[derive(Default)]
struct Followers {
    visits: u32,
    counts: SmallVec<[(Arc<str>, u32); FOLLOWERS]>,
}

impl Default for Predictor {
    fn default() -> Self {
        Self { runs: Recent::new(MAX_CLIENTS), graph: Recent::new(MAX_KEYS) }
    }
}

impl Predictor {
    /// Notes a request at `now`, in seconds, and returns what its client is likely to ask for next.
    pub fn observe(&mut self, client: Option<IpAddr>, key: &str, now: f64) -> Vec<Arc<str>> {
        let mut run = self.runs.remove(&client).unwrap_or_default();
        run.keys.retain(|(_, at)| now - at <= WINDOW_SECONDS);
        let is_in = |run: &Run, key: &str| run.keys.iter().any(|(seen, _)| **seen == *key);
        let mut next = Vec::new();
        // A reload, or one more range of the same file, says nothing new.
        if key.len() <= MAX_KEY_BYTES && !is_in(&run, key) {
            let key = Arc::<str>::from(key);
            for (earlier, _) in &run.keys {
                self.graph.get(earlier).into_iter().for_each(|followers| followers.count(&key));
            }
            let mut followers = self.graph.remove(&key).unwrap_or_default();
            next.extend(followers.likely().filter(|it| !is_in(&run, it)).cloned());
            followers.visit();
            self.graph.insert(key.clone(), followers, 1);
            next.extend(run.go_on(key, now).map(Arc::from));
        }
        self.runs.insert(client, run, 1);
        next
    }
}

impl Run {
    /// The next key, once a number has taken the same step twice.
    fn go_on(&mut self, key: Arc<str>, now: f64) -> Option<String> {
        let found = self.keys.back().and_then(|(last, _)| numbering::continuation(last, &key));
        let earlier = std::mem::replace(&mut self.step, found.as_ref().map(|(_, step)| *step));
        if self.keys.len() == WINDOW {
            self.keys.pop_front();
        }
        self.keys.push_back((key, now));
        found.filter(|_| earlier == self.step).map(|(next, _)| next)
    }
}

impl Followers {
    fn likely(&self) -> impl Iterator<Item = &Arc<str>> {
        self.counts
            .iter()
            .filter(|(_, count)| *count >= LEAST_EVIDENCE && 2 * count >= self.visits)
            .map(|(key, _)| key)
    }

    fn visit(&mut self) {
        if self.visits == MOST_VISITS {
            self.visits /= 2;
            self.counts.iter_mut().for_each(|(_, count)| *count /= 2);
        }
        self.visits += 1;
    }

    fn count(&mut self, key: &Arc<str>) {
        if let Some((_, count)) = self.counts.iter_mut().find(|(known, _)| known == key) {
            *count += 1;
        } else if self.counts.len() < FOLLOWERS {
            self.counts.push((key.clone(), 1));
        } else if let Some(rarest) = self.counts.iter_mut().min_by_key(|(_, count)| *count) {
            *rarest = (key.clone(), 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is predicted after the last of `keys`.
    fn walk(predictor: &mut Predictor, client: u8, keys: &[&str], gap: f64) -> Vec<Arc<str>> {
        let client = Some([10, 0, 0, client].into());
        let all = keys
            .iter()
            .zip(0..)
            .map(|(key, nth)| predictor.observe(client, key, gap * f64::from(nth)));
        all.fold(Vec::new(), |_, last| last)
    }

    #[test]
    fn what_others_asked_for_next_is_predicted_until_most_no_longer_do() {
        let mut predictor = Predictor::default();
        walk(&mut predictor, 1, &["/a", "/b", "/only-once"], 1.0);
        walk(&mut predictor, 2, &["/a", "/b"], 1.0);
        assert_eq!(walk(&mut predictor, 3, &["/a"], 1.0), ["/b".into()]);
        (4..7).for_each(|client| _ = walk(&mut predictor, client, &["/a", "/b"], 100.0));
        assert_eq!(walk(&mut predictor, 7, &["/a"], 1.0), []);
    }

    #[test]
    fn a_clients_own_run_goes_on_after_two_equal_steps() {
        let mut predictor = Predictor::default();
        assert_eq!(walk(&mut predictor, 1, &["/p2", "/p4"], 1.0), []);
        assert_eq!(walk(&mut predictor, 2, &["/p6"], 1.0), []);
        assert_eq!(walk(&mut predictor, 1, &["/p6"], 1.0), ["/p8".into()]);
    }
}
