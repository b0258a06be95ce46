//! A router's DNS packet path without its sockets, for benchmarks.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use prometheus::Registry;

use super::dns::{Client, Now, Responder, Transport};
use super::snapshot::{Loaded, Snapshot};
use super::steering::Steering;
use crate::config::Config;

/// The first router of a config, with every edge up.
pub struct NameServer {
    snapshot: Arc<Snapshot>,
    responder: Responder,
    now: Now,
}

impl NameServer {
    /// Reads the config and the files that it names.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let config = Arc::new(Config::load(path)?);
        let (name, start) = (config.routers[0].name.clone(), Instant::now());
        let loaded = Loaded::read(config)?;
        let steering =
            Steering::new(name.clone(), loaded, Default::default(), &Registry::new(), start)?;
        Ok(Self {
            snapshot: steering.snapshot().load_full(),
            responder: Responder::new(name, [0; 32]),
            now: Now { wall: SystemTime::now(), uptime: start.elapsed() },
        })
    }

    /// Answers a datagram, as if it had come from `address` a millisecond after the last one.
    pub fn answer(&mut self, packet: &[u8], address: IpAddr, reply: &mut Vec<u8>) {
        self.now.uptime += std::time::Duration::from_millis(1);
        let client = Client { address, transport: Transport::Udp };
        self.responder.answer(&*self.snapshot, packet, client, self.now, reply);
    }
}
