//! Named sites, and what lies between each pair of them.

use std::io::ErrorKind;
use std::net::Ipv4Addr;
use std::ops::Index;
use std::pin::pin;
use std::time::Duration;

use ipnet::Ipv4Net;
use tokio::net::TcpStream;

use super::relay::{Link, Port, Relay};
use super::site::{Site, isolate_thread};

const SEED: u64 = 1;
const CLOSED_PORT: u16 = 9;

/// Indexed by a site's name. Every network has the same addresses, and none can reach another.
pub struct Network {
    names: Vec<&'static str>,
    sites: Vec<Site>,
    relay: Relay,
}

impl Network {
    /// `round_trips` are in milliseconds, and pairs that it leaves out have no delay.
    ///
    /// The calling thread leaves the machine's own network for good, so that a socket which is
    /// opened outside any site by mistake reaches nothing.
    pub fn new(names: &[&'static str], round_trips: &[(&str, &str, u64)]) -> Self {
        isolate_thread();
        let site = |number| {
            let network = Ipv4Net::new_assert(Ipv4Addr::new(10, number, 0, 0), 24);
            let (site, device) = Site::new(network);
            (site, Port { network, device })
        };
        let (sites, ports) = (1..).take(names.len()).map(site).unzip();
        let network = Self { names: names.into(), sites, relay: Relay::start(ports, SEED) };
        for &(a, b, millis) in round_trips {
            network.both_ways(a, b, |link| link.delay = Duration::from_millis(millis) / 2);
        }
        network
    }

    /// Drops that share of the packets in each direction: the same ones in every run.
    pub fn lose(&self, a: &str, b: &str, share: f64) {
        self.both_ways(a, b, |link| link.loss = share);
    }

    /// Drops all packets, silently. Those on their way still arrive.
    pub fn cut(&self, a: &str, b: &str) {
        self.both_ways(a, b, |link| link.cut = true);
    }

    pub fn heal(&self, a: &str, b: &str) {
        self.both_ways(a, b, |link| link.cut = false);
    }

    /// The packets that `lose` has taken.
    pub fn lost(&self, a: &str, b: &str) -> u64 {
        self.both_ways(a, b, |link| link.lost).iter().sum()
    }

    /// The packets that the relay had no room for.
    pub fn overflowed(&self, a: &str, b: &str) -> u64 {
        self.both_ways(a, b, |link| link.overflowed).iter().sum()
    }

    /// One packet there and one back, which the far kernel answers with no process to wake.
    pub async fn round_trip(&self, from: &str, to: &str) {
        let attempt = TcpStream::connect((self[to].host(1), CLOSED_PORT));
        let error = self[from].within(attempt).await.expect_err("a closed port");
        assert_eq!(error.kind(), ErrorKind::ConnectionRefused, "{from} to {to}");
    }

    /// How many round trips, one after another, come back before `work` ends.
    pub async fn round_trips_during(&self, from: &str, to: &str, work: impl Future) -> usize {
        let mut work = pin!(work);
        let mut count = 0;
        loop {
            tokio::select! {
                // If both are ready it is the test that was late, not the work.
                biased;
                _ = &mut work => return count,
                () = self.round_trip(from, to) => count += 1,
            }
        }
    }

    fn both_ways<T>(&self, a: &str, b: &str, visit: impl Fn(&mut Link) -> T) -> [T; 2] {
        let (a, b) = (self.position(a), self.position(b));
        [(a, b), (b, a)].map(|(from, to)| visit(&mut self.relay.link(from, to)))
    }

    fn position(&self, site: &str) -> usize {
        let position = self.names.iter().position(|&name| name == site);
        position.unwrap_or_else(|| panic!("no site is called {site}"))
    }
}

impl Index<&str> for Network {
    type Output = Site;

    fn index(&self, name: &str) -> &Site {
        &self.sites[self.position(name)]
    }
}
