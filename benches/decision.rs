//! What one decision costs as the fleet and the map grow: `cargo bench --features bench --bench decision`.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use waypost::internals::Decider;

const CAPACITY: usize = 1000;
/// Too many for the processor to learn.
const REQUESTS: usize = 1 << 17;

/// Every edge is in one view. The networks are spread over IPv4 with gaps between them.
fn fleet(algorithm: &str, edges: usize, networks: u32) -> Decider {
    let network = |n| format!("'{}/24',", Ipv4Addr::from_bits((n * (u32::MAX / networks)) & !0xFF));
    let networks: String = (0..networks).map(network).collect();
    let edge = |n| {
        format!(
            "{{ name = 'e{n}', region = 'a', addresses = ['127.0.0.1'], capacity = {CAPACITY} }},"
        )
    };
    let edges: String = (0..edges).map(edge).collect();
    let config = format!(
        "zone = 'cdn.test'\nrouting.algorithm = '{algorithm}'\nedge = [{edges}]\n\
         region = [{{ name = 'a' }}, {{ name = 'b', networks = [{networks}] }}]"
    );
    Decider::new(&config).expect("a valid config")
}

/// From anywhere, for keys that are all different or else close to Zipf over a million.
fn requests(zipf: bool) -> Vec<(IpAddr, String)> {
    let mut random = fastrand::Rng::with_seed(1);
    let request = |nth| {
        let key = if zipf { 1e6_f64.powf(random.f64()) as usize } else { nth };
        (Ipv4Addr::from_bits(random.u32(..)).into(), format!("static/images/{key}.png"))
    };
    (0..REQUESTS).map(request).collect()
}

/// One tick's worth of requests at 70% of the fleet's capacity.
fn offer(decider: &Decider, edges: usize, requests: &[(IpAddr, String)]) {
    let start = fastrand::usize(..REQUESTS);
    for (client, key) in requests.iter().cycle().skip(start).take(edges * CAPACITY * 7 / 100) {
        decider.decide(*client, key, false);
    }
}

fn decisions(criterion: &mut Criterion) {
    let (cold, zipf) = (requests(false), requests(true));
    let mut measure = |id, decider: &Decider, requests: &[(IpAddr, String)], by_dns| {
        let mut requests = requests.iter().cycle();
        criterion.bench_with_input(id, &(), |bencher, ()| {
            bencher.iter(|| {
                requests.next().map(|(client, key)| decider.decide(*client, black_box(key), by_dns))
            })
        });
    };
    let mut busy_fleets = Vec::new();
    for edges in [10, 100, 1000] {
        let mut decider = fleet("rendezvous", edges, 16);
        measure(BenchmarkId::new("redirect", edges), &decider, &cold, false);
        measure(BenchmarkId::new("dns", edges), &decider, &cold, true);
        measure(BenchmarkId::new("ring", edges), &fleet("ring", edges, 16), &cold, false);
        let mapped = fleet("rendezvous", edges, 1_000_000);
        measure(BenchmarkId::new("million-networks", edges), &mapped, &cold, false);
        for _ in 0..100 {
            offer(&decider, edges, &zipf);
            decider.tick();
        }
        measure(BenchmarkId::new("zipf-at-70-percent", edges), &decider, &zipf, false);
        busy_fleets.push((edges, decider));
    }
    for (edges, mut decider) in busy_fleets {
        let mut tick = |_| {
            offer(&decider, edges, &zipf);
            let start = Instant::now();
            decider.tick();
            start.elapsed()
        };
        criterion.bench_with_input(BenchmarkId::new("tick", edges), &(), |bencher, ()| {
            bencher.iter_custom(|ticks| (0..ticks).map(&mut tick).sum())
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1));
    targets = decisions
}
criterion_main!(benches);
