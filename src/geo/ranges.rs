//! An address space cut into ranges, each with one value.
//!
//! Flat sorted arrays take less memory than a trie, and a range's ends give its ECS scope.

use std::cmp::Reverse;
use std::net::IpAddr;

use ipnet::IpNet;

/// An address of one family, as a number.
pub trait Key: Copy + Ord + Into<u128> {
    const BITS: u32;
    const FIRST: Self;
    const LAST: Self;

    /// `None` for an address of the other family.
    fn of(address: IpAddr) -> Option<Self>;
    fn next(self) -> Option<Self>;
}

macro_rules! key {
    ($number:ty, $family:ident) => {
        impl Key for $number {
            const BITS: u32 = <$number>::BITS;
            const FIRST: Self = 0;
            const LAST: Self = <$number>::MAX;

            fn of(address: IpAddr) -> Option<Self> {
                match address {
                    IpAddr::$family(address) => Some(address.into()),
                    _ => None,
                }
            }

            fn next(self) -> Option<Self> {
                self.checked_add(1)
            }
        }
    };
}
key!(u32, V4);
key!(u128, V6);

/// Covers the whole space, and no two neighbours have the same value.
#[derive(Debug)]
pub struct Ranges<K, V> {
    pub starts: Vec<K>,
    pub values: Vec<V>,
}

impl<K: Key, V: Copy + Eq> Ranges<K, V> {
    pub fn filled(value: V) -> Self {
        Self { starts: vec![K::FIRST], values: vec![value] }
    }

    /// Lays the networks of this family over the ranges, longer prefixes on top.
    pub fn under(self, networks: impl Iterator<Item = (IpNet, V)>) -> Self {
        let top = Ranges::flatten(networks);
        let mut merged = Self::filled(self.values[0]);
        let (mut above, mut below, mut start) = (0, 0, K::FIRST);
        loop {
            merged.set_from(start, top.values[above].unwrap_or(self.values[below]));
            let ends = [top.starts.get(above + 1), self.starts.get(below + 1)];
            let Some(next) = ends.into_iter().flatten().min() else {
                return merged.shrunk();
            };
            above += usize::from(ends[0] == Some(next));
            below += usize::from(ends[1] == Some(next));
            start = *next;
        }
    }

    /// Joins the neighbours that `change` makes equal.
    pub fn map<W: Copy + Eq>(&self, change: impl Fn(V) -> W) -> Ranges<K, W> {
        let mut changed = Ranges::filled(change(self.values[0]));
        for (&start, &value) in self.starts.iter().zip(&self.values) {
            changed.set_from(start, change(value));
        }
        changed.shrunk()
    }

    pub fn index(&self, address: K) -> usize {
        self.starts.partition_point(|&start| start <= address) - 1
    }

    /// The length of the widest prefix around `address` that stays in ranges `first..=last`.
    pub fn scope(&self, address: K, first: usize, last: usize) -> u8 {
        let before = (first > 0).then(|| self.starts[first].into() - 1);
        let after = self.starts.get(last + 1).map(|&start| start.into());
        let shared_bits = |other: u128| (address.into() ^ other).leading_zeros() - (128 - K::BITS);
        before.into_iter().chain(after).map(|other| shared_bits(other) as u8 + 1).max().unwrap_or(0)
    }

    /// Gives `value` to everything from `start` on, which is not before the last range's start.
    fn set_from(&mut self, start: K, value: V) {
        if self.starts.last() == Some(&start) {
            self.starts.pop();
            self.values.pop();
        }
        if self.values.last() != Some(&value) {
            self.starts.push(start);
            self.values.push(value);
        }
    }

    fn shrunk(mut self) -> Self {
        self.starts.shrink_to_fit();
        self.values.shrink_to_fit();
        self
    }
}

impl<K: Key, V: Copy + Eq> Ranges<K, Option<V>> {
    fn flatten(networks: impl Iterator<Item = (IpNet, V)>) -> Self {
        let mut spans: Vec<(K, K, V)> = networks
            .filter_map(|(net, value)| {
                Some((K::of(net.network())?, K::of(net.broadcast())?, value))
            })
            .collect();
        spans.sort_by_key(|&(first, last, _)| (first, Reverse(last)));

        let mut flat = Self::filled(None);
        // Prefixes nest or are apart, so those that cover the current address form a stack.
        let mut open = Vec::new();
        for (first, last, value) in spans {
            flat.close_before(first, &mut open);
            flat.set_from(first, Some(value));
            open.push((last, value));
        }
        flat.close_before(K::LAST, &mut open);
        flat
    }

    fn close_before(&mut self, address: K, open: &mut Vec<(K, V)>) {
        while let Some((last, _)) = open.pop_if(|(last, _)| *last < address) {
            if let Some(after) = last.next() {
                self.set_from(after, open.last().map(|&(_, value)| value));
            }
        }
    }
}
