//! One place on the network: a namespace that has no name, and so ends with its last user.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::future::poll_fn;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::path::Path;
use std::pin::pin;
use std::process::{Command, Stdio};

use ipnet::Ipv4Net;
use rustix_thread::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare};
use tun_rs::{DeviceBuilder, SyncDevice};

use crate::support::{Output, Process, run};

/// Jumbo frames, because the relay's cost is by the packet.
pub const MTU: usize = 9000;
const DEVICE: &str = "uplink";
const TCP_SETTINGS: [(&str, &str); 3] = [
    // Linux's default send buffer of 4 MiB would hold a 200 ms path to 20 MB/s at best.
    ("tcp_wmem", "4096 16384 16777216"),
    ("tcp_rmem", "4096 131072 33554432"),
    // Or a connection would start from what an earlier one had learnt.
    ("tcp_no_metrics_save", "1"),
];

pub struct Site {
    /// Every address in it can be bound.
    pub network: Ipv4Net,
    namespace: File,
}

impl Site {
    /// Also returns the device by which its packets to other sites leave.
    pub fn new(network: Ipv4Net) -> (Self, SyncDevice) {
        let _return = Return::here();
        isolate_thread();
        let site = Self { network, namespace: current_namespace() };
        let device = DeviceBuilder::new().name(DEVICE).build_sync().expect("a TUN device");
        let source = site.host(1);
        ip("link set lo up");
        ip(&format!("address add {source}/{} dev lo", network.prefix_len()));
        ip(&format!("link set {DEVICE} up mtu {MTU} txqueuelen 16384"));
        ip(&format!("route add default dev {DEVICE} src {source}"));
        for (name, value) in TCP_SETTINGS {
            fs::write(format!("/proc/sys/net/ipv4/{name}"), value).expect(name);
        }
        (site, device)
    }

    /// A socket that binds no address gets that of host 1.
    pub fn host(&self, number: u8) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.network.network().to_bits() + u32::from(number))
    }

    /// The sockets that `work` opens belong to this site for good.
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        let _return = Return::here();
        join(&self.namespace);
        work()
    }

    /// As `enter`, for each poll, so that futures in different sites can share a thread.
    pub async fn within<F: Future>(&self, work: F) -> F::Output {
        let mut work = pin!(work);
        poll_fn(|context| self.enter(|| work.as_mut().poll(context))).await
    }

    /// Starts a server. The kernel kills it when the calling thread ends, however that happens.
    pub fn spawn(&self, program: impl AsRef<OsStr>, arguments: &[&str], log: &Path) -> Process {
        self.enter(|| Process::spawn(tied(program).args(arguments), log))
    }

    /// Runs a program to its end.
    pub async fn run(&self, program: impl AsRef<OsStr>, arguments: &[&str]) -> Output {
        self.within(run(tied(program).args(arguments))).await
    }
}

/// Moves the calling thread to a new namespace, from which nothing can be reached.
pub fn isolate_thread() {
    unshare(UnshareFlags::NEWNET).expect("a network namespace, which needs root");
}

/// Takes the thread back to where it was, on a panic too.
struct Return(File);

impl Return {
    fn here() -> Self {
        Self(current_namespace())
    }
}

impl Drop for Return {
    fn drop(&mut self) {
        join(&self.0);
    }
}

fn current_namespace() -> File {
    File::open("/proc/thread-self/ns/net").unwrap()
}

fn join(namespace: &File) {
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
}

fn tied(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL"]).arg(program).stdin(Stdio::null());
    command.env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin");
    command.env_remove("WAYPOST_SECRET").env_remove("WAYPOST_CONFIG");
    command
}

fn ip(arguments: &str) {
    let status = tied("ip").args(arguments.split(' ')).status().expect("setpriv, of util-linux");
    assert!(status.success(), "`ip {arguments}` failed; is iproute2 installed?");
}
