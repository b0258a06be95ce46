//! What the receiver's user asks for.

use std::collections::HashMap;

use anyhow::ensure;
use fastrand::Rng;

use crate::placement::KeyId;
use crate::simulate::trace::Trace;

/// A log is read up to this many requests.
const MAX_REQUESTS: usize = 10_000_000;

pub struct Demand {
    /// The highest first.
    pub probabilities: Vec<f64>,
    pub requests: Vec<usize>,
}

impl Demand {
    pub fn zipf(objects: usize, alpha: f64, requests: usize, seed: u64) -> Self {
        let weights = (1..=objects).map(|rank| (rank as f64).powf(-alpha));
        let sum: f64 = weights.clone().sum();
        Self::drawn(weights.map(|weight| weight / sum).collect(), requests, seed)
    }

    pub fn drawn(probabilities: Vec<f64>, requests: usize, seed: u64) -> Self {
        let sums = probabilities
            .iter()
            .scan(0.0, |sum, probability| Some(*sum + probability).inspect(|new| *sum = *new));
        let (sums, mut random): (Vec<_>, _) =
            (sums.collect(), Rng::with_seed(seed.rotate_left(32)));
        let draw = |point: f64| sums.partition_point(|&sum| sum < point).min(sums.len() - 1);
        Self { requests: (0..requests).map(|_| draw(random.f64())).collect(), probabilities }
    }

    /// The requests for its most popular `objects`.
    pub fn of_trace(trace: &Trace, objects: usize, requests: usize) -> anyhow::Result<Self> {
        let (mut lines, mut parser, mut keys) = (trace.lines()?, trace.parser(), Vec::new());
        while keys.len() < MAX_REQUESTS && lines.advance()? {
            keys.extend(
                parser
                    .parse(lines.line())
                    .filter(|it| it.cacheable)
                    .map(|it| KeyId::from_parts([&it.target]).words()[0]),
            );
        }
        ensure!(!keys.is_empty(), "{} has no GET requests", trace.name());
        let mut counts = HashMap::<u64, usize>::new();
        keys.iter().for_each(|&key| *counts.entry(key).or_default() += 1);
        let mut ranked: Vec<_> = counts.into_iter().map(|(key, count)| (count, key)).collect();
        ranked.sort_unstable_by(|a, b| b.cmp(a));
        ranked.truncate(objects);
        let (sum, ranks): (usize, HashMap<_, _>) =
            (ranked.iter().map(|it| it.0).sum(), ranked.iter().map(|it| it.1).zip(0..).collect());
        let probabilities = ranked.iter().map(|&(count, _)| count as f64 / sum as f64).collect();
        Ok(Self {
            probabilities,
            requests: keys
                .iter()
                .filter_map(|key| ranks.get(key).copied())
                .take(requests)
                .collect(),
        })
    }
}
