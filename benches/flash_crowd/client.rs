//! Clients, and the resolvers that they share.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};
use http::{Request, Response, Uri};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{self};
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use tokio::net::UdpSocket;
use waypost::placement::KeyId;

use crate::Steering;
use crate::fleet::{DNS, Fleet, HTTP, OBJECT_SIZE, TTL};

pub const RESOLVERS: usize = 1000;
pub const SHARDS: u64 = 64;
const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Client {
    http: legacy::Client<HttpConnector, Empty<Bytes>>,
    steering: Steering,
    routers: Vec<SocketAddr>,
    edges: Vec<SocketAddr>,
    /// By resolver and name.
    answers: Mutex<HashMap<(usize, String), Answer>>,
}

#[derive(Clone)]
struct Answer {
    addresses: Vec<IpAddr>,
    expires: Instant,
}

/// The one that the simulator gives the path.
pub fn shard_name(path: &str) -> String {
    let key = KeyId::from_parts(["site", path]);
    format!("a{}.site.cdn.test", u64::from_be_bytes(key.as_bytes().as_chunks().0[1]) % SHARDS)
}

impl Client {
    pub fn new(fleet: &Fleet, steering: Steering) -> Self {
        Self {
            http: legacy::Client::builder(TokioExecutor::new()).build_http(),
            steering,
            routers: fleet.routers.clone(),
            edges: fleet.edges.clone(),
            answers: Mutex::default(),
        }
    }

    /// Fetches the object, and tells from which edge.
    pub async fn visit(&self, path: &str) -> Result<usize> {
        let router = self.routers[fastrand::usize(..self.routers.len())];
        let (edge, reply) = match self.steering {
            Steering::Redirect => {
                let redirect = self.get(&format!("http://{router}/site{path}"), None).await?;
                let url = redirect.headers().get("location").context("no redirect")?.to_str()?;
                let edge = url.parse::<Uri>()?.host().context("no host")?.parse()?;
                (edge, self.get(url, None).await?)
            }
            Steering::Dns => {
                let name = shard_name(path);
                let edge = self.resolve(router.ip(), &name).await?;
                (edge, self.get(&format!("http://{edge}:{HTTP}{path}"), Some(&name)).await?)
            }
        };
        ensure!(reply.status() == 200, "{edge} answers {}", reply.status());
        ensure!(
            reply.collect().await?.to_bytes().len() == OBJECT_SIZE,
            "{edge} cut the body short"
        );
        self.edges.iter().position(|known| known.ip() == edge).context("not an edge")
    }

    async fn get(&self, url: &str, host: Option<&str>) -> Result<Response<Incoming>> {
        let request = host.into_iter().fold(Request::get(url), |r, host| r.header("host", host));
        Ok(tokio::time::timeout(TIMEOUT, self.http.request(request.body(Empty::new())?)).await??)
    }

    async fn resolve(&self, router: IpAddr, name: &str) -> Result<IpAddr> {
        let slot = (fastrand::usize(..RESOLVERS), name.to_owned());
        let cached = self.answers.lock().get(&slot).cloned();
        let answer = match cached.filter(|answer| answer.expires > Instant::now()) {
            Some(answer) => answer,
            None => {
                let answer = tokio::time::timeout(TIMEOUT, ask(router, name)).await??;
                self.answers.lock().insert(slot, answer.clone());
                answer
            }
        };
        fastrand::choice(answer.addresses).context("an answer has no address")
    }
}

async fn ask(router: IpAddr, name: &str) -> Result<Answer> {
    let mut query = Message::query();
    query.add_query(Query::query(Name::from_ascii(name)?, RecordType::A));
    let (socket, mut packet) = (UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?, [0; 512]);
    socket.send_to(&query.to_vec()?, (router, DNS)).await?;
    let length = socket.recv(&mut packet).await?;
    let records = Message::from_vec(&packet[..length])?.answers;
    let addresses = records.iter().filter_map(|record| record.data.ip_addr()).collect();
    Ok(Answer { addresses, expires: Instant::now() + Duration::from_secs(TTL as u64) })
}
