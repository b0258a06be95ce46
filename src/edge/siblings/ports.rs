//! The ICP and HTCP ports: sends queries, matches their replies, and hands on what others ask.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{IntCounterVec, Registry};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::config::{Ask, Config, Node};
use crate::mesh::htcp::{self, Cleared, Dialect, Operation};
use crate::mesh::icp::{self, Opcode};
use crate::node::listen;
use crate::node::metrics::counters;

/// Requests that wait to be answered. Past it they are dropped, as the network might have.
const MAX_REQUESTS: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Icp,
    Htcp,
}

pub struct Ports {
    sockets: Vec<(Protocol, Arc<UdpSocket>)>,
    /// By number and receiver. There is one for each fill and sibling at most.
    queries: Mutex<HashMap<(u32, SocketAddr), oneshot::Sender<bool>>>,
    config: watch::Receiver<Arc<Config>>,
    datagrams: IntCounterVec,
}

/// Another cache's question or order.
pub struct Request {
    pub url: String,
    pub is_clear: bool,
    /// `None` if it wants no reply.
    form: Option<Form>,
    from: SocketAddr,
    socket: Arc<UdpSocket>,
}

enum Form {
    Icp(u32),
    Htcp(Dialect, u32),
}

impl Ports {
    pub fn open(
        node: &Node,
        config: watch::Receiver<Arc<Config>>,
        registry: &Registry,
        tasks: &mut JoinSet<()>,
    ) -> anyhow::Result<(Arc<Self>, mpsc::Receiver<Request>)> {
        let (current, mut sockets) = (config.borrow().clone(), Vec::new());
        let wanted = [
            (current.has_icp(), Protocol::Icp, node.ports.icp, "ports.icp"),
            (current.has_htcp(), Protocol::Htcp, node.ports.htcp, "ports.htcp"),
        ];
        for (_, protocol, port, key) in wanted.into_iter().filter(|(is_on, ..)| *is_on) {
            sockets.extend(
                listen::udp(&node.listen, port, key)?
                    .into_iter()
                    .map(|socket| (protocol, Arc::new(socket))),
            );
        }
        let help = "ICP and HTCP datagrams received, by what became of them.";
        let datagrams =
            counters(registry, "waypost_sibling_datagrams_total", help, &["protocol", "result"])?;
        let (ports, (sender, requests)) = (
            Arc::new(Self { sockets, queries: Mutex::default(), config, datagrams }),
            mpsc::channel(MAX_REQUESTS),
        );
        for (protocol, socket) in &ports.sockets {
            tasks.spawn(ports.clone().receive(*protocol, socket.clone(), sender.clone()));
        }
        Ok((ports, requests))
    }

    /// Whether it holds `url`. `None` if it has not said so in time.
    pub async fn query(&self, ask: Ask, url: &str, within: Duration) -> Option<bool> {
        let number = fastrand::u32(1..);
        let (protocol, to, datagram) = match ask {
            Ask::Icp(to) => {
                (Protocol::Icp, to, icp::Message { opcode: Opcode::Query, number, url }.write())
            }
            Ask::Htcp(to) => {
                (Protocol::Htcp, to, ours(number, Operation::Test { url, wants_response: true }))
            }
            Ask::Digest | Ask::Never => return Some(false),
        };
        let Some(datagram) = datagram else { return Some(false) };
        let (sender, reply) = oneshot::channel();
        self.queries.lock().insert((number, to), sender);
        self.send(protocol, to, &datagram).await;
        let reply = timeout(within, reply).await;
        self.queries.lock().remove(&(number, to));
        reply.ok()?.ok()
    }

    pub async fn clear(&self, to: SocketAddr, url: &str) {
        if let Some(datagram) =
            ours(fastrand::u32(1..), Operation::Clear { url, wants_response: false })
        {
            self.send(Protocol::Htcp, to, &datagram).await;
        }
    }

    async fn send(&self, protocol: Protocol, to: SocketAddr, datagram: &[u8]) {
        // A socket of the other family refuses, and the next is tried.
        for (_, socket) in self.sockets.iter().filter(|(known, _)| *known == protocol) {
            if socket.send_to(datagram, to).await.is_ok() {
                return;
            }
        }
    }

    async fn receive(
        self: Arc<Self>,
        protocol: Protocol,
        socket: Arc<UdpSocket>,
        requests: mpsc::Sender<Request>,
    ) {
        let mut buffer = vec![0; 1 << 16];
        loop {
            if let Ok((length, from)) = socket.recv_from(&mut buffer).await {
                let result = self.take(protocol, &buffer[..length], from, &socket, &requests);
                self.datagrams
                    .with_label_values(&[
                        if protocol == Protocol::Icp { "icp" } else { "htcp" },
                        result,
                    ])
                    .inc();
            }
        }
    }

    /// Returns the word for what became of it.
    fn take(
        &self,
        protocol: Protocol,
        datagram: &[u8],
        from: SocketAddr,
        socket: &Arc<UdpSocket>,
        requests: &mpsc::Sender<Request>,
    ) -> &'static str {
        let (config, address) = (self.config.borrow().clone(), from.ip().to_canonical());
        let is_sibling = config.is_sibling(address);
        if !is_sibling && !config.forward_proxy.as_ref().is_some_and(|proxy| proxy.serves(address))
        {
            return "stranger";
        }
        let reply = |number, is_held| {
            let query =
                self.queries.lock().remove(&(number, SocketAddr::new(address, from.port())));
            query.and_then(|query| query.send(is_held).ok()).map_or("late", |()| "reply")
        };
        let (url, is_clear, form) = match protocol {
            Protocol::Icp => match icp::Message::read(datagram) {
                Some(icp::Message { opcode: Opcode::Query, number, url }) => {
                    (url, false, Some(Form::Icp(number)))
                }
                Some(message) => return reply(message.number, message.opcode == Opcode::Hit),
                None => return "malformed",
            },
            Protocol::Htcp => {
                let Some(htcp::Message { dialect, id, operation }) = htcp::Message::read(datagram)
                else {
                    return "malformed";
                };
                let form = |is_wanted: bool| is_wanted.then_some(Form::Htcp(dialect, id));
                match operation {
                    Operation::Test { url, wants_response } => (url, false, form(wants_response)),
                    Operation::Clear { url, wants_response } if is_sibling => {
                        (url, true, form(wants_response))
                    }
                    Operation::Clear { .. } => return "stranger",
                    Operation::Tested { is_held } => return reply(id, is_held),
                    Operation::Cleared(_) => return "reply",
                }
            }
        };
        match requests.try_send(Request {
            url: url.into(),
            is_clear,
            form,
            from,
            socket: socket.clone(),
        }) {
            Ok(()) if is_clear => "clear",
            Ok(()) => "query",
            Err(_) => "overflow",
        }
    }
}

impl Request {
    pub async fn answer_query(self, is_held: bool) {
        self.answer(Operation::Tested { is_held }).await;
    }

    pub async fn answer_clear(self, outcome: Cleared) {
        self.answer(Operation::Cleared(outcome)).await;
    }

    async fn answer(self, operation: Operation<'_>) {
        let opcode = if operation == (Operation::Tested { is_held: true }) {
            Opcode::Hit
        } else {
            Opcode::Miss
        };
        let datagram = self.form.and_then(|form| match form {
            Form::Icp(number) => icp::Message { opcode, number, url: &self.url }.write(),
            Form::Htcp(dialect, id) => htcp::Message { dialect, id, operation }.write(),
        });
        if let Some(datagram) = datagram {
            // The asker has a timeout for what is lost.
            let _ = self.socket.send_to(&datagram, self.from).await;
        }
    }
}

fn ours(id: u32, operation: Operation) -> Option<Vec<u8>> {
    htcp::Message { dialect: Dialect::Current, id, operation }.write()
}
