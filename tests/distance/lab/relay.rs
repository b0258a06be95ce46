//! Carries packets between the sites' devices: late, or not at all.

use std::io::ErrorKind;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use parking_lot::{Mutex, MutexGuard};
use tun_rs::{InterruptEvent, SyncDevice};

use super::site::MTU;

/// For each link. A connection with full buffers has some 2,000 on their way.
const MAX_PACKETS_IN_FLIGHT: usize = 16_384;
const NICENESS: i32 = -10;

/// Where a site is plugged in.
pub struct Port {
    pub network: Ipv4Net,
    pub device: SyncDevice,
}

/// One direction between two sites.
pub struct Link {
    pub delay: Duration,
    /// The share of packets to drop.
    pub loss: f64,
    pub cut: bool,
    /// Packets that `loss` took.
    pub lost: u64,
    /// Packets that the relay had no room for.
    pub overflowed: u64,
    random: fastrand::Rng,
}

impl Link {
    /// The delay of the next packet, if it is to arrive.
    fn admit(&mut self) -> Option<Duration> {
        if self.cut {
            return None;
        }
        // No draw without loss, so the pattern does not depend on the traffic before it was set.
        if self.loss > 0.0 && self.random.f64() < self.loss {
            self.lost += 1;
            return None;
        }
        Some(self.delay)
    }
}

struct Packet {
    due: Instant,
    bytes: Vec<u8>,
}

/// A link, as the thread that reads its first site sees it.
struct Route {
    network: Ipv4Net,
    link: Arc<Mutex<Link>>,
    queue: SyncSender<Packet>,
}

/// Has threads of its own, so that a test which is busy delays no packet.
pub struct Relay {
    /// By the positions of the two ports.
    links: Vec<Vec<Arc<Mutex<Link>>>>,
    stop: Arc<InterruptEvent>,
    threads: Vec<JoinHandle<()>>,
}

impl Relay {
    pub fn start(ports: Vec<Port>, seed: u64) -> Self {
        let ports: Vec<_> = ports.into_iter().map(Arc::new).collect();
        let stop = Arc::new(InterruptEvent::new().unwrap());
        let mut random = fastrand::Rng::with_seed(seed);
        let mut relay = Self { links: Vec::new(), stop, threads: Vec::new() };
        for from in &ports {
            let routes: Vec<_> = ports.iter().map(|to| relay.route(to, random.fork())).collect();
            relay.links.push(routes.iter().map(|route| route.link.clone()).collect());
            let (from, stop) = (from.clone(), relay.stop.clone());
            relay.spawn(move || collect(&from.device, &routes, &stop));
        }
        relay
    }

    pub fn link(&self, from: usize, to: usize) -> MutexGuard<'_, Link> {
        self.links[from][to].lock()
    }

    fn route(&mut self, to: &Arc<Port>, random: fastrand::Rng) -> Route {
        let (queue, packets) = sync_channel(MAX_PACKETS_IN_FLIGHT);
        let port = to.clone();
        self.spawn(move || deliver(packets, &port.device));
        let link =
            Link { delay: Duration::ZERO, loss: 0.0, cut: false, lost: 0, overflowed: 0, random };
        Route { network: to.network, link: Arc::new(Mutex::new(link)), queue }
    }

    fn spawn(&mut self, work: impl FnOnce() + Send + 'static) {
        self.threads.push(thread::spawn(|| {
            // On Linux this is the thread's own. If it is refused, there is only more jitter.
            let _ = rustix_thread::process::setpriority_process(None, NICENESS);
            work();
        }));
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stop.trigger().unwrap();
        for thread in self.threads.drain(..) {
            // A panic has been printed, and the test has missed the packets.
            let _ = thread.join();
        }
    }
}

fn collect(device: &SyncDevice, routes: &[Route], stop: &InterruptEvent) {
    let mut buffer = [0; MTU];
    while !stop.is_trigger() {
        let bytes = match device.recv_intr(&mut buffer, stop) {
            Ok(length) => &buffer[..length],
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => panic!("cannot read a TUN device: {error}"),
        };
        let Some(to) = destination(bytes) else { continue };
        let Some(route) = routes.iter().find(|route| route.network.contains(&to)) else { continue };
        let Some(delay) = route.link.lock().admit() else { continue };
        if route
            .queue
            .try_send(Packet { due: Instant::now() + delay, bytes: bytes.into() })
            .is_err()
        {
            route.link.lock().overflowed += 1;
        }
    }
}

fn deliver(packets: Receiver<Packet>, device: &SyncDevice) {
    for Packet { due, bytes } in packets {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        device.send(&bytes).expect("a TUN device that is up");
    }
}

/// `None` for anything but IPv4, such as the kernel's own router solicitations.
fn destination(packet: &[u8]) -> Option<Ipv4Addr> {
    let header = packet.first_chunk::<20>()?;
    (header[0] >> 4 == 4).then(|| Ipv4Addr::from(*header.last_chunk::<4>().unwrap()))
}
