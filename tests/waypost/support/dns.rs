//! A DNS client that sends exactly what a test asks for, well-formed or not.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Deref;

use hickory_proto::op::Message;
pub use hickory_proto::op::ResponseCode;
pub use hickory_proto::rr::RecordType;
use hickory_proto::rr::rdata::opt::EdnsCode;
use ipnet::IpNet;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use super::{Cdn, PATIENCE, ZONE};

pub const NSID: u16 = 3;
pub const SUBNET: u16 = 8;
pub const COOKIE: u16 = 10;

impl Cdn {
    /// Asks a router over UDP.
    pub async fn ask(&self, router: &str, question: &Question) -> Answer {
        question.udp(self.address(router, Self::DNS)).await
    }
}

#[derive(Clone)]
pub struct Question {
    pub id: u16,
    pub flags: u16,
    /// `None` sends the header with no question.
    pub name: Option<String>,
    pub kind: RecordType,
    pub class: u16,
    pub edns: Option<Edns>,
}

#[derive(Clone)]
pub struct Edns {
    pub size: u16,
    pub version: u8,
    pub flags: u16,
    pub options: Vec<u8>,
}

impl Question {
    /// As in a zone file, `name` is relative to the tests' zone unless it ends in a dot.
    pub fn new(name: &str, kind: RecordType) -> Self {
        let name = match name {
            "@" => format!("{ZONE}."),
            _ if name.ends_with('.') => name.into(),
            _ => format!("{name}.{ZONE}."),
        };
        Self { id: fastrand::u16(..), flags: 0, name: Some(name), kind, class: 1, edns: None }
    }

    pub fn a(name: &str) -> Self {
        Self::new(name, RecordType::A)
    }

    /// Adds an OPT record if there is none, and lets `change` edit it.
    pub fn edns(mut self, change: impl FnOnce(&mut Edns)) -> Self {
        change(self.edns.get_or_insert(Edns { size: 4096, version: 0, flags: 0, options: vec![] }));
        self
    }

    pub fn option(self, code: u16, data: &[u8]) -> Self {
        self.edns(|edns| edns.options.extend([&code.to_be_bytes(), &framed(data)[..]].concat()))
    }

    pub fn subnet(self, network: &str) -> Self {
        let network: IpNet = network.parse().unwrap();
        let (family, address) = match network.addr() {
            IpAddr::V4(address) => (1, address.octets().to_vec()),
            IpAddr::V6(address) => (2, address.octets().to_vec()),
        };
        let bits = network.prefix_len();
        self.option(SUBNET, &[&[0, family, bits, 0], &address[..bits.div_ceil(8).into()]].concat())
    }

    pub fn bytes(&self) -> Vec<u8> {
        let words = |words: &[u16]| words.iter().flat_map(|w| w.to_be_bytes()).collect::<Vec<_>>();
        let (questions, additionals) = (self.name.is_some().into(), self.edns.is_some().into());
        let mut bytes = words(&[self.id, self.flags, questions, 0, 0, additionals]);
        if let Some(name) = &self.name {
            for label in name.split('.').filter(|label| !label.is_empty()).chain([""]) {
                bytes.extend([&[label.len() as u8], label.as_bytes()].concat());
            }
            bytes.extend(words(&[self.kind.into(), self.class]));
        }
        if let Some(Edns { size, version, flags, options }) = &self.edns {
            bytes.push(0);
            bytes.extend(words(&[41, *size, (*version).into(), *flags]));
            bytes.extend(framed(options));
        }
        bytes
    }

    pub async fn udp(&self, server: SocketAddr) -> Answer {
        let client = Udp::connect(server).await;
        client.send(&self.bytes()).await;
        let answer = client.receive().await;
        assert_eq!(answer.metadata.id, self.id);
        answer
    }

    pub async fn tcp(&self, server: SocketAddr) -> Answer {
        self.over(&mut TcpStream::connect(server).await.unwrap()).await
    }

    pub async fn over(&self, stream: &mut TcpStream) -> Answer {
        stream.write_all(&framed(&self.bytes())).await.unwrap();
        Answer::read(stream).await.expect("an answer before the connection closes")
    }
}

/// The bytes after their length.
pub fn framed(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// A socket that hears only the address that it asks, and never asks twice.
pub struct Udp(UdpSocket);

impl Udp {
    pub async fn connect(server: SocketAddr) -> Self {
        let own = match server {
            SocketAddr::V4(_) => IpAddr::from(Ipv4Addr::LOCALHOST),
            SocketAddr::V6(_) => IpAddr::from(Ipv6Addr::LOCALHOST),
        };
        let socket = UdpSocket::bind((own, 0)).await.unwrap();
        socket.connect(server).await.unwrap();
        Self(socket)
    }

    pub async fn send(&self, packet: &[u8]) {
        self.0.send(packet).await.unwrap();
    }

    pub async fn receive(&self) -> Answer {
        let mut buffer = vec![0; 4096];
        let length = timeout(PATIENCE, self.0.recv(&mut buffer)).await.expect("a reply").unwrap();
        Answer::new(buffer[..length].into())
    }
}

#[derive(Debug)]
pub struct Answer {
    pub bytes: Vec<u8>,
    message: Message,
}

impl Answer {
    fn new(bytes: Vec<u8>) -> Self {
        Self { message: Message::from_vec(&bytes).unwrap(), bytes }
    }

    /// `None` if the server closes the connection.
    pub async fn read(stream: &mut TcpStream) -> Option<Self> {
        let length =
            timeout(PATIENCE, stream.read_u16()).await.expect("a reply or a close").ok()?;
        let mut bytes = vec![0; length.into()];
        stream.read_exact(&mut bytes).await.unwrap();
        Some(Self::new(bytes))
    }

    pub fn code(&self) -> ResponseCode {
        self.metadata.response_code
    }

    /// Those of the answer section, in its order.
    pub fn addresses(&self) -> Vec<IpAddr> {
        self.answers.iter().filter_map(|record| record.data.ip_addr()).collect()
    }

    /// The types in the answer, authority and additional sections, as in `CNAME|SOA|`.
    pub fn shape(&self) -> String {
        let sections = [&self.answers, &self.authorities, &self.additionals].map(|section| {
            section.iter().map(|r| r.record_type().to_string()).collect::<Vec<_>>().join(" ")
        });
        sections.join("|")
    }

    pub fn option(&self, code: u16) -> Option<Vec<u8>> {
        Some(self.edns.as_ref()?.option(EdnsCode::from(code))?.try_into().unwrap())
    }

    pub fn scope(&self) -> u8 {
        self.option(SUBNET).expect("the subnet's echo")[3]
    }
}

impl Deref for Answer {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}
