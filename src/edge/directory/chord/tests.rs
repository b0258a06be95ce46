//! Rings in one process, with the real rules.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use futures_util::FutureExt;
use parking_lot::Mutex;

use super::id::Id;
use super::message::{Record, Request, Response, Stage};
use super::node::Node;
use super::protocol::{Member, Transport};
use crate::edge::directory::records::Place;

struct Ring {
    nodes: BTreeMap<Id, Mutex<Node>>,
    messages: AtomicUsize,
    rng: fastrand::Rng,
}

impl Transport for Ring {
    fn call(&self, to: Id, request: Request) -> impl Future<Output = Option<Response>> + Send {
        self.messages.fetch_add(1, Relaxed);
        ready(self.nodes.get(&to).map(|node| node.lock().answer(request)))
    }
}

fn run<T>(procedure: impl Future<Output = T>) -> T {
    procedure.now_or_never().unwrap()
}

impl Ring {
    fn new(seed: u64) -> Self {
        Self { nodes: BTreeMap::new(), messages: 0.into(), rng: fastrand::Rng::with_seed(seed) }
    }

    fn member(&self, id: Id) -> Member<'_, Self> {
        Member { node: &self.nodes[&id], transport: self }
    }

    fn random_id(&mut self) -> Id {
        Id::of(self.rng.u64(..).to_be_bytes())
    }

    fn owner(&self, key: Id) -> Id {
        *self.nodes.range(key..).chain(&self.nodes).next().unwrap().0
    }

    fn any(&mut self) -> Id {
        let key = self.random_id();
        self.owner(key)
    }

    /// Nodes join a quarter as many at a time as there are, each through any other.
    fn grow_to(&mut self, size: usize) {
        while self.nodes.len() < size {
            for _ in 0..(self.nodes.len() / 4).clamp(1, size - self.nodes.len()) {
                let (id, seed) = (self.random_id(), (!self.nodes.is_empty()).then(|| self.any()));
                self.nodes.insert(id, Node::new(id, Instant::now()).into());
                assert!(seed.is_none_or(|seed| run(self.member(id).join(seed))));
            }
            self.maintain(2);
        }
        self.maintain(18);
    }

    fn maintain(&self, rounds: usize) {
        for _ in 0..rounds {
            for &id in self.nodes.keys() {
                run(self.member(id).stabilise());
                run(self.member(id).fix_finger());
            }
            self.deliver();
        }
    }

    fn deliver(&self) {
        while self.nodes.values().any(|node| node.lock().has_outbox()) {
            self.nodes.keys().for_each(|&id| drop(run(self.member(id).flush())));
        }
    }

    /// Checks a thousand lookups, and returns their mean count of messages.
    fn look_up(&mut self) -> f64 {
        self.messages.store(0, Relaxed);
        for _ in 0..1000 {
            let (from, key) = (self.any(), self.random_id());
            let found = run(self.member(from).ask_owner(from, key, Request::Ping));
            assert_eq!(found.map(|found| found.owner), Some(self.owner(key)));
        }
        self.messages.load(Relaxed) as f64 / 1000.0
    }

    fn finds(&mut self, record: Record) -> bool {
        let from = self.any();
        let found = run(self.member(from).ask_owner(from, record.id(), Request::Holders(record.0)));
        found.unwrap().response == Response::Holders(vec![record.1])
    }
}

fn grow_and_fail(sizes: &[usize]) {
    for &size in sizes {
        let mut ring = Ring::new(size as u64);
        ring.grow_to(size);
        let (hops, expected) = (ring.look_up(), (size as f64).log2() / 2.0);
        let mut ids: Vec<_> = ring.nodes.keys().copied().collect();
        ring.rng.shuffle(&mut ids);
        ids[..size / 4].iter().for_each(|id| drop(ring.nodes.remove(id)));
        let after = ring.look_up();
        println!("{size} nodes: {hops:.2} hops; {after:.2} messages after a quarter have failed");
        assert!((hops - expected).abs() < 0.75, "{hops} hops among {size}");
    }
}

#[test]
fn a_lookup_takes_half_of_log_n_hops_and_is_right_when_a_quarter_have_just_failed() {
    grow_and_fail(&[16, 64, 256]);
}

#[test]
#[ignore = "takes a minute"]
fn so_it_does_among_thousands() {
    grow_and_fail(&[1024, 4096]);
}

#[test]
fn records_move_to_nodes_that_join_and_outlive_all_that_first_kept_them() {
    let mut ring = Ring::new(1);
    ring.grow_to(8);
    let first: Vec<_> = ring.nodes.keys().copied().collect();
    let records: Vec<_> = (1..200).map(|n| Record(n.into(), Place(n))).collect();
    for &record in &records {
        let from = ring.any();
        ring.nodes[&from].lock().store(Stage::Route(0), record);
    }
    ring.deliver();
    assert_eq!(
        ring.nodes.values().map(|node| node.lock().records.len()).sum::<usize>(),
        3 * records.len()
    );
    ring.grow_to(24);
    for pair in first.chunks(2) {
        pair.iter().for_each(|id| drop(ring.nodes.remove(id)));
        assert!(records.iter().all(|&record| ring.finds(record)));
        ring.maintain(4);
    }
    // One that restarts before anybody notices gets its records back too.
    let id = ring.any();
    ring.nodes.insert(id, Node::new(id, Instant::now()).into());
    assert!(run(ring.member(id).join(ring.owner(id.plus_two_to(0)))));
    ring.maintain(4);
    assert!(records.iter().all(|&record| ring.finds(record)));
}
