//! Asks a router where a client should go.

use hickory_proto::op::Message;
use http::Uri;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::lab::{Fleet, Node, Object};
use crate::support::PATIENCE;
use crate::support::dns::Question;

#[derive(Clone, Copy, Debug)]
pub enum Via {
    Redirect,
    /// The client's resolver is beside it, and does not say whom it asks for.
    Dns,
    /// A resolver in this site sends the client's subnet.
    Subnet(&'static str),
}

impl Fleet {
    /// The first edge that `router` offers to a client in the site `client`.
    pub async fn steer(&self, router: &str, client: &str, via: Via, object: &Object) -> &Node {
        let (resolver, question) = match via {
            Via::Redirect => {
                let reply = self.network[client].within(self.fetch(router, object).send()).await;
                assert_eq!(reply.status, 302, "{}", reply.text());
                let location: Uri = reply.header("location").parse().unwrap();
                return self.edge_at(location.host().unwrap().parse().unwrap());
            }
            Via::Dns => (client, Question::a(object.service)),
            Via::Subnet(resolver) => {
                let subnet = self.network[client].network.to_string();
                (resolver, Question::a(object.service).subnet(&subnet))
            }
        };
        let socket = self.network[resolver].within(UdpSocket::bind("0.0.0.0:0")).await.unwrap();
        socket.send_to(&question.bytes(), (self.node(router).ip, Self::DNS)).await.unwrap();
        let mut packet = [0; 4096];
        let length = timeout(PATIENCE, socket.recv(&mut packet)).await.expect("a reply").unwrap();
        let answer = Message::from_vec(&packet[..length]).unwrap();
        let first = answer.answers.iter().find_map(|record| record.data.ip_addr());
        self.edge_at(first.unwrap_or_else(|| panic!("no address in {answer}")))
    }
}
