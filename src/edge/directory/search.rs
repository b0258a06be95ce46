//! One miss's walk through the directories.

use prometheus::{IntCounter, IntCounterVec, Registry};

use super::interface::Directory;
use super::{DigestKey, Holder};
use crate::edge::distances::Distances;
use crate::node::metrics::counters;

/// Yields each possible holder once. A directory is asked only when those before it are used up.
pub struct Search<'a> {
    key: DigestKey,
    distances: &'a Distances,
    unasked: std::slice::Iter<'a, Counted>,
    current: Option<&'a Counted>,
    found: Vec<Holder>,
    yielded: usize,
}

/// A directory, with its counters.
pub(super) struct Counted {
    pub directory: Box<dyn Directory>,
    searches: IntCounter,
    hints: IntCounter,
    false_hits: IntCounter,
}

pub(super) struct Metrics {
    searches: IntCounterVec,
    hints: IntCounterVec,
    false_hits: IntCounterVec,
}

impl<'a> Search<'a> {
    pub(super) fn new(
        directories: &'a [Counted],
        distances: &'a Distances,
        key: DigestKey,
    ) -> Self {
        Self {
            key,
            distances,
            unasked: directories.iter(),
            current: None,
            found: Vec::new(),
            yielded: 0,
        }
    }

    pub async fn next(&mut self) -> Option<Holder> {
        while self.yielded == self.found.len() {
            let counted = self.current.insert(self.unasked.next()?);
            counted.searches.inc();
            let mut holders = counted.directory.holders(self.key).await;
            holders.retain(|holder| !self.found.contains(holder));
            holders.sort_by_key(|holder| self.distances.to(&holder.region).as_millis() / 5);
            self.found.extend(holders);
        }
        self.current?.hints.inc();
        self.yielded += 1;
        Some(self.found[self.yielded - 1].clone())
    }

    /// Notes that the last holder answered, but had no copy to give.
    pub fn false_hit(&self) {
        self.current.inspect(|counted| counted.false_hits.inc());
    }
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let by_directory = |name, help| counters(registry, name, help, &["directory"]);
        Ok(Self {
            searches: by_directory(
                "waypost_directory_searches_total",
                "Misses for which a directory was consulted.",
            )?,
            hints: by_directory(
                "waypost_directory_hints_total",
                "Possible holders that a directory named and a miss considered.",
            )?,
            false_hits: by_directory(
                "waypost_directory_false_hits_total",
                "Holders that a directory named, but that had no copy to give.",
            )?,
        })
    }

    pub fn count(&self, name: &str, directory: impl Directory + 'static) -> Counted {
        Counted {
            directory: Box::new(directory),
            searches: self.searches.with_label_values(&[name]),
            hints: self.hints.with_label_values(&[name]),
            false_hits: self.false_hits.with_label_values(&[name]),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::BoxFuture;

    use super::*;
    use crate::config::{FromText, Name};

    impl Directory for &'static [&'static str] {
        fn holders(&self, _: DigestKey) -> BoxFuture<'_, Vec<Holder>> {
            let address = ([127, 0, 0, 1], 1).into();
            let holder = move |name: &&str| {
                let name = Name::from_text(name).unwrap();
                Holder { region: name.clone(), name, address }
            };
            Box::pin(async move { self.iter().map(holder).collect() })
        }
    }

    #[tokio::test]
    async fn the_nearest_comes_first_and_a_later_directory_repeats_no_holder() {
        let metrics = Metrics::register(&Registry::new()).unwrap();
        let lists: [(_, &[_]); 3] = [("x", &["a", "b"]), ("y", &[]), ("z", &["b", "c"])];
        let directories = lists.map(|(name, holders)| metrics.count(name, holders));
        let distances = Distances::default();
        distances.set(&Name::from_text("a").unwrap(), std::time::Duration::from_millis(80));
        let mut search = Search::new(&directories, &distances, [0; 16]);
        for name in ["b", "a"] {
            assert_eq!(&*search.next().await.unwrap().name, name);
        }
        assert_eq!(directories[2].searches.get(), 0);
        assert_eq!(&*search.next().await.unwrap().name, "c");
        search.false_hit();
        assert_eq!(search.next().await, None);
        assert_eq!(directories.map(|counted| counted.false_hits.get()), [0, 0, 1]);
    }
}
