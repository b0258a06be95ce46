//! The delayed network itself.

use std::fs;
use std::io::ErrorKind;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::net::UdpSocket;

use crate::lab::{Network, Object, Size, download, origin};
use crate::support::{Fetch, Process, Signal, eventually};

/// Numbered datagrams from the site `a` to the site `b`.
struct Datagrams {
    sender: UdpSocket,
    receiver: UdpSocket,
}

impl Datagrams {
    async fn open(network: &Network) -> Self {
        let [sender, receiver] = ["a", "b"].map(|site| {
            let site = &network[site];
            site.within(UdpSocket::bind((site.host(7), 7)))
        });
        let (sender, receiver) = (sender.await.unwrap(), receiver.await.unwrap());
        sender.connect(receiver.local_addr().unwrap()).await.unwrap();
        Self { sender, receiver }
    }

    async fn send(&self, number: u8) {
        self.sender.send(&[number]).await.unwrap();
    }

    async fn receive(&self) -> u8 {
        let mut number = [0];
        self.receiver.recv(&mut number).await.unwrap();
        number[0]
    }
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn each_pair_of_sites_has_its_own_delay() {
    let network = Network::new(&["a", "b", "c"], &[("a", "b", 100), ("c", "a", 1000)]);
    for (from, to, millis) in [("a", "b", 100), ("b", "a", 100), ("a", "c", 1000)] {
        let start = Instant::now();
        network.round_trip(from, to).await;
        assert!(start.elapsed() >= Duration::from_millis(millis), "{from} to {to}");
    }
    for (from, to) in [("a", "b"), ("b", "c")] {
        assert_eq!(network.round_trips_during("a", "c", network.round_trip(from, to)).await, 0);
    }
    let short = network.round_trips_during("a", "b", network.round_trip("a", "c")).await;
    assert!((5..=10).contains(&short), "{short} round trips of 100 ms in one of 1000 ms");
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_cut_drops_the_packets_of_one_pair_until_it_is_healed() {
    let network = Network::new(&["a", "b", "c"], &[("a", "b", 20)]);
    let datagrams = Datagrams::open(&network).await;
    network.cut("b", "a");
    datagrams.send(1).await;
    // A site's packets are read in order, so after this the datagram has met the cut.
    network.round_trip("a", "c").await;
    network.round_trip("b", "c").await;
    network.heal("a", "b");
    datagrams.send(2).await;
    assert_eq!(datagrams.receive().await, 2);
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn loss_takes_its_share_and_the_same_packets_in_every_run() {
    const SENT: u8 = 200;
    let run = async || {
        let network = Network::new(&["a", "b", "c"], &[]);
        let datagrams = Datagrams::open(&network).await;
        network.lose("a", "b", 0.25);
        for number in 0..SENT {
            datagrams.send(number).await;
        }
        network.round_trip("a", "c").await;
        let mut arrived = Vec::new();
        for _ in network.lost("a", "b")..SENT.into() {
            arrived.push(datagrams.receive().await);
        }
        arrived
    };
    let arrived = run().await;
    assert!((130..170).contains(&arrived.len()), "{} arrived", arrived.len());
    assert!(arrived.is_sorted());
    assert_eq!(run().await, arrived);
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn large_downloads_cross_long_paths_whole_and_overflow_nothing() {
    let network = Network::new(&["a", "b", "c"], &[("a", "b", 80), ("a", "c", 200)]);
    let origin = origin(&network["a"], (network["a"].host(2), 80).into()).await;
    let downloads = ["b", "c"].map(async |client| {
        let fetch = Fetch::new(origin.address, &Object::new("web", Size::Large).path);
        download(&network[client], fetch, Size::Large).await.unwrap();
        assert_eq!(network.overflowed("a", client), 0);
    });
    join_all(downloads).await;
}

#[test]
#[ignore = "needs root and iproute2"]
fn networks_meet_neither_each_other_nor_the_machine() {
    let [one, other] = [(); 2].map(|()| Network::new(&["a", "b"], &[]));
    let address = (one["b"].host(2), 80);
    let _listener = one["b"].enter(|| TcpListener::bind(address)).unwrap();
    let connect = || TcpStream::connect(address).map(drop).map_err(|error| error.kind());
    assert_eq!(one["a"].enter(connect), Ok(()));
    assert_eq!(other["a"].enter(connect), Err(ErrorKind::ConnectionRefused));
    // Outside the sites there is no route at all.
    assert_eq!(fs::read_to_string("/proc/thread-self/net/route").unwrap().lines().nth(1), None);
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_test_that_is_killed_leaves_no_process_in_its_sites() {
    const FOLDER: &str = "WAYPOST_TEST_TO_BE_KILLED_IN";
    if let Some(folder) = std::env::var_os(FOLDER) {
        let (network, folder) = (Network::new(&["a"], &[]), Path::new(&folder));
        let mut server = network["a"].spawn("sleep", &["120"], &folder.join("sleep.log"));
        fs::write(folder.join("pid"), server.pid().to_string()).unwrap();
        server.exit().await;
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let mut this_test = Command::new(std::env::current_exe().unwrap());
    this_test.args(["--ignored", "a_test_that_is_killed"]).env(FOLDER, folder.path());
    let test = Process::spawn(&mut this_test, &folder.path().join("test.log"));
    // A process that has ended has no command line, even before it is reaped.
    let server_runs = || {
        let pid = fs::read_to_string(folder.path().join("pid")).unwrap_or_default();
        fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.starts_with(b"sleep"))
    };
    eventually("the server runs", async || server_runs()).await;
    test.signal(Signal::SIGKILL);
    eventually("the server has ended", async || !server_runs()).await;
}
