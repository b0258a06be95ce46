//! A /24 of the loopback range for one test, so that tests share port numbers without a race.

use std::net::{Ipv4Addr, TcpListener};

const CLAIM_PORT: u16 = 14_999;

pub struct Network {
    prefix: [u8; 2],
    /// Held while the network is in use, which keeps other processes' tests out of it too.
    _claim: TcpListener,
}

impl Network {
    pub fn claim() -> Self {
        let attempt = |_| {
            let [a, b] = [fastrand::u8(16..255), fastrand::u8(..)];
            let _claim = TcpListener::bind((Ipv4Addr::new(127, a, b, 254), CLAIM_PORT)).ok()?;
            Some(Self { prefix: [a, b], _claim })
        };
        (0..100).find_map(attempt).expect("all of 127.0.0.0/8 should be local")
    }

    /// A `Cdn` gives hosts 1 to 199 to its nodes. The rest are free for other servers.
    pub fn host(&self, number: u8) -> Ipv4Addr {
        Ipv4Addr::new(127, self.prefix[0], self.prefix[1], number)
    }
}
