//! Large fleets, simulated: the real roles, queues, budget and records, with no sockets.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;
use std::time::{Duration, Instant};

use super::outbox::{Entry, Outbox};
use crate::config::Config;
use crate::edge::directory::budget::Budget;
use crate::edge::directory::records::Place;
use crate::edge::directory::records::Records;
use crate::edge::directory::roles::roles;
use crate::edge::distances::Distances;

const EDGES_PER_REGION: usize = 50;
/// Every edge stores an object at each step of the first second.
const STEP: Duration = Duration::from_millis(100);
const OBJECTS_PER_EDGE: usize = 10;
const SECONDS: u32 = 4;

struct Node {
    place: Place,
    outbox: Outbox,
    records: Records,
    budget: Budget,
    connections: HashSet<Place>,
    messages: usize,
    entries: usize,
}

/// For the average edge.
#[derive(Debug)]
struct Cost {
    connections: usize,
    messages: usize,
    entries: usize,
    records: usize,
}

impl Node {
    fn announce(&mut self, entry: Entry, abroad: bool) {
        if self.outbox.push(entry, 1, abroad).keep_here {
            self.records.add(entry.key, entry.holder);
        }
    }
}

/// The regions lie on a circle, 15 ms apart.
fn fleet(regions: usize, now: Instant) -> Vec<Node> {
    let mut text = String::from("zone = 'cdn.test'\n");
    (0..regions).for_each(|n| writeln!(text, "[[region]]\nname = 'r{n}'").unwrap());
    for n in 0..regions * EDGES_PER_REGION {
        let (region, address) = (n / EDGES_PER_REGION, format!("10.0.{}.{}", n / 200, n % 200));
        writeln!(text, "[[edge]]\nname = 'e{n}'\nregion = 'r{region}'\naddresses = ['{address}']")
            .unwrap();
    }
    let config = Config::parse(&text, "cdn.toml".as_ref()).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let node = |_| {
        let place = Place(random.u64(..));
        let (outbox, records) = (Outbox::new(place), Records::new(now));
        let budget = Budget::new(config.directory.kademlia_budget, now);
        Node {
            place,
            outbox,
            records,
            budget,
            connections: HashSet::new(),
            messages: 0,
            entries: 0,
        }
    };
    let mut nodes: Vec<_> = config.edge_ids().map(node).collect();
    for own in config.edge_ids() {
        let distances = Distances::default();
        for (n, region) in config.regions.iter().enumerate() {
            let apart = n.abs_diff(config[own].region.index());
            distances
                .set(&region.name, Duration::from_millis(15) * apart.min(regions - apart) as u32);
        }
        for (other, role) in roles(&config, own, &distances.neighbours(&config, own)) {
            let [here, there] = [own, other].map(|id| nodes[id.index()].place);
            nodes[own.index()].outbox.add(there, role);
            nodes[own.index()].connections.insert(there);
            nodes[other.index()].connections.insert(here);
        }
    }
    nodes
}

fn simulate(regions: usize) -> Cost {
    let start = Instant::now();
    let mut nodes = fleet(regions, start);
    let by_place: HashMap<_, _> =
        nodes.iter().enumerate().map(|(n, node)| (node.place, n)).collect();
    let key =
        |edge: usize, object: usize| ((edge * OBJECTS_PER_EDGE + object) as u128).to_le_bytes();
    for step in 0..SECONDS * 10 {
        let mut in_flight = Vec::new();
        for (n, node) in nodes.iter_mut().enumerate() {
            if (step as usize) < OBJECTS_PER_EDGE {
                node.announce(Entry { key: key(n, step as usize), holder: node.place }, true);
            }
            while node.outbox.is_due() && node.budget.spend(1, start + STEP * step).is_ok() {
                in_flight.extend(node.outbox.take().map(|message| (n, message)));
            }
        }
        for (from, message) in in_flight {
            nodes[from].outbox.delivered(message.to);
            nodes[from].messages += 1;
            nodes[from].entries += message.entries.len();
            let to = &mut nodes[by_place[&message.to]];
            for entry in message.entries {
                if message.abroad {
                    to.announce(entry, false)
                } else {
                    to.records.add(entry.key, entry.holder)
                }
            }
        }
    }
    // A lookup goes to the edges closest to the key, here in the eighth nearest region.
    for (n, holder) in nodes.iter().enumerate() {
        let key = key(n, n % OBJECTS_PER_EDGE);
        let (target, region) = (Place::of_key(key), (n / EDGES_PER_REGION + 4) % regions);
        let keepers = &nodes[region * EDGES_PER_REGION..][..EDGES_PER_REGION];
        let keeper = keepers.iter().min_by_key(|node| node.place.distance(target)).unwrap();
        assert!(keeper.records.holders(&key).eq([holder.place]));
    }
    let mean = |of: fn(&Node) -> usize| nodes.iter().map(of).sum::<usize>() / nodes.len();
    Cost {
        connections: mean(|node| node.connections.len()),
        messages: mean(|node| node.messages),
        entries: mean(|node| node.entries),
        records: mean(|node| node.records.len()),
    }
}

#[test]
fn an_edge_among_a_thousand_in_twenty_regions_costs_no_more_than_among_half_as_many() {
    let (small, large) = (simulate(10), simulate(20));
    println!("500 edges: {small:?}\n1,000 edges: {large:?}");
    let figures = |cost: &Cost| [cost.connections, cost.messages, cost.entries, cost.records];
    for (small, large) in figures(&small).into_iter().zip(figures(&large)) {
        assert!(large * 100 <= small * 103, "{small} became {large}");
    }
}
