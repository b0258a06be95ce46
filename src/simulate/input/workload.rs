//! Made-up traffic: Poisson arrivals for objects of Zipf popularity, and a crowd on one more.

use fastrand::Rng;

use super::Request;
use crate::placement::KeyId;
use crate::simulate::scenario::FLASH_SECONDS;
use crate::simulate::{Input, Scenario};

/// The most popular objects, whose keys are hashed only once.
const POPULAR: u64 = 4096;

pub struct Workload {
    random: Rng,
    zipf: Zipf,
    background: Arrivals,
    crowd: Arrivals,
    crowd_key: KeyId,
    size: u64,
    service: String,
    /// By rank.
    popular: Vec<KeyId>,
}

struct Arrivals {
    next: f64,
    rate: f64,
    end: f64,
}

/// Draws from the smooth curve above the distribution, and rejects what lies between the two.
/// So it needs no table, however many objects there are.
struct Zipf {
    alpha: f64,
    area: f64,
    keys: u64,
}

pub fn crowd_key(scenario: &Scenario) -> KeyId {
    KeyId::from_parts([scenario.service(), "/crowd"])
}

fn key(service: &str, rank: u64) -> KeyId {
    KeyId::from_parts([service, "/", itoa::Buffer::new().format(rank)])
}

impl Workload {
    pub fn new(scenario: &Scenario, rate: f64) -> Self {
        let settings = &scenario.settings;
        let third = settings.duration.unwrap_or(FLASH_SECONDS) / 3.0;
        let crowd_rate = settings.crowd * f64::from(scenario.fleet.edges[0].capacity.unwrap_or(1));
        let start = if matches!(scenario.input, Input::Flash) { third } else { f64::INFINITY };
        Self {
            random: Rng::with_seed(settings.seed),
            zipf: Zipf::new(settings.keys, settings.alpha),
            background: Arrivals { next: 0.0, rate, end: f64::INFINITY },
            crowd: Arrivals { next: start, rate: crowd_rate, end: 2.0 * third },
            crowd_key: crowd_key(scenario),
            size: settings.object_size,
            service: scenario.service().into(),
            popular: (0..=POPULAR).map(|rank| key(scenario.service(), rank)).collect(),
        }
    }

    pub fn next(&mut self) -> Request {
        let (at, key) = if self.crowd.next < self.background.next {
            (self.crowd.advance(&mut self.random), self.crowd_key)
        } else {
            let rank = self.zipf.draw(&mut self.random);
            let known = self.popular.get(rank as usize).copied();
            let key = known.unwrap_or_else(|| key(&self.service, rank));
            (self.background.advance(&mut self.random), key)
        };
        Request {
            at,
            key,
            bytes: self.size,
            size: self.size,
            cacheable: true,
            client: None,
            name: None,
        }
    }
}

impl Arrivals {
    fn advance(&mut self, random: &mut Rng) -> f64 {
        let after = self.next - (1.0 - random.f64()).ln() / self.rate;
        std::mem::replace(&mut self.next, if after < self.end { after } else { f64::INFINITY })
    }
}

impl Zipf {
    fn new(keys: u64, alpha: f64) -> Self {
        let (log, rise) = ((keys as f64).ln(), 1.0 - alpha);
        let tail = if rise == 0.0 { log } else { (log * rise).exp_m1() / rise };
        Self { alpha, area: 1.0 + tail, keys }
    }

    /// A rank, from 1.
    fn draw(&self, random: &mut Rng) -> u64 {
        loop {
            let (tail, rise) = (random.f64() * self.area - 1.0, 1.0 - self.alpha);
            if tail < 0.0 {
                return 1;
            }
            let point = if rise == 0.0 { tail } else { (tail * rise).ln_1p() / rise }.exp();
            let rank = (point as u64).saturating_add(1).min(self.keys);
            let ratio = point / rank as f64;
            if random.f64() < if rise == 0.0 { ratio } else { ratio.powf(self.alpha) } {
                return rank;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rank_comes_as_often_as_zipfs_law_says() {
        let mut random = Rng::with_seed(1);
        for alpha in [0.0, 0.7, 1.0, 2.0] {
            let (zipf, mut counts) = (Zipf::new(10, alpha), [0.0; 11]);
            (0..100_000).for_each(|_| counts[zipf.draw(&mut random) as usize] += 1e-5);
            let weight = |rank: usize| (rank as f64).powf(-alpha);
            let sum: f64 = (1..=10).map(weight).sum();
            assert!((1..=10).all(|rank| (counts[rank] - weight(rank) / sum).abs() < 0.005));
        }
    }
}
