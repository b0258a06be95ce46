//! A bounded map that forgets what has not been used lately.

use std::hash::Hash;

use foldhash::HashMap;

/// Two generations. When the young one has half the capacity, the old one goes.
pub struct Recent<K, V> {
    young: HashMap<K, (V, usize)>,
    old: HashMap<K, (V, usize)>,
    young_weight: usize,
    capacity: usize,
}

impl<K: Hash + Eq + Clone, V> Recent<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { young: HashMap::default(), old: HashMap::default(), young_weight: 0, capacity }
    }

    pub fn get(&mut self, key: &K) -> Option<&mut V> {
        if !self.young.contains_key(key) {
            let (value, weight) = self.old.remove(key)?;
            self.insert(key.clone(), value, weight);
        }
        self.young.get_mut(key).map(|(value, _)| value)
    }

    pub fn insert(&mut self, key: K, value: V, weight: usize) {
        self.remove(&key);
        if self.young_weight + weight > self.capacity / 2 {
            (self.old, self.young_weight) = (std::mem::take(&mut self.young), 0);
        }
        self.young_weight += weight;
        self.young.insert(key, (value, weight));
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let young = self.young.remove(key).inspect(|(_, weight)| self.young_weight -= weight);
        young.or_else(|| self.old.remove(key)).map(|(value, _)| value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_in_use_outlasts_a_flood_and_the_rest_is_bounded() {
        let mut recent = Recent::new(100);
        recent.insert(0, (), 1);
        for key in 1..1000 {
            recent.insert(key, (), 1);
            assert!(recent.get(&0).is_some() && recent.young.len() + recent.old.len() <= 100);
        }
        assert!(recent.get(&1).is_none());
    }
}
