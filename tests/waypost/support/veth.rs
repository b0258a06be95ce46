//! Two network namespaces and a veth pair between them. They have no other way out, and go with their
//! last thread, process and socket.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;

use rustix_thread::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare};

/// One end. Its interface is `wire`.
pub struct End {
    namespace: File,
    pub addresses: [IpAddr; 2],
}

/// A server's end and a client's. It needs root and iproute2.
pub fn pair() -> [End; 2] {
    let ends = [1, 2].map(|host| {
        let make = || {
            unshare(UnshareFlags::NEWNET).map(|()| File::open("/proc/thread-self/ns/net").unwrap())
        };
        let addresses = [
            Ipv4Addr::new(192, 0, 2, host).into(),
            Ipv6Addr::new(0x2001, 0xDB8, 0, 0, 0, 0, 0, host.into()).into(),
        ];
        End {
            namespace: std::thread::spawn(make)
                .join()
                .unwrap()
                .expect("only root makes a network namespace"),
            addresses,
        }
    });
    let other = format!("/proc/{}/fd/{}", std::process::id(), ends[1].namespace.as_raw_fd());
    ends[0].ip(&format!("link add wire numrxqueues 1 numtxqueues 1 type veth peer name wire numrxqueues 1 numtxqueues 1 netns {other}"));
    for end in &ends {
        let [v4, v6] = end.addresses;
        for change in [
            &format!("address add {v4}/24 dev wire"),
            &format!("address add {v6}/64 dev wire nodad"),
            "link set wire up",
            "link set lo up",
        ] {
            end.ip(change);
        }
    }
    ends
}

impl End {
    /// The sockets that `work` opens and the processes that it starts stay there.
    pub fn within<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let entered = || {
            move_into_link_name_space(self.namespace.as_fd(), Some(LinkNameSpaceType::Network))
                .unwrap();
            work()
        };
        std::thread::scope(|scope| {
            scope.spawn(entered).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// What `ip` prints.
    pub fn ip(&self, arguments: &str) -> String {
        let output =
            self.within(|| Command::new("ip").args(arguments.split(' ')).output().unwrap());
        assert!(output.status.success(), "ip {arguments}: {}", output.stderr.escape_ascii());
        String::from_utf8(output.stdout).unwrap()
    }
}
