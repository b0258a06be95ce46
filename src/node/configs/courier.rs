//! Asks the routers what is new.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::watch;

use crate::config::{Config, Pools};
use crate::fleet::Client;
use crate::fleet::bundle::Head;
use crate::fleet::rollout::{NEWS_PATH, News};

const EVERY: Duration = Duration::from_secs(1);
const WITHIN: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Heard {
    pub asked: Instant,
    pub answers: Vec<(SocketAddr, News)>,
    pub is_from_all: bool,
}

impl Heard {
    pub fn heads(&self) -> impl Iterator<Item = &Head> {
        self.answers.iter().filter_map(|(_, news)| news.head.as_ref())
    }

    /// A bundle that some router knows to have clashed with `head`.
    pub fn lost_to(&self, head: &Head) -> Option<&Head> {
        self.answers
            .iter()
            .filter(|(_, news)| news.head.as_ref() == Some(head))
            .find_map(|(_, news)| news.clash.as_ref())
    }

    /// From the first router that has the API server's word, or else from the first that has any.
    pub fn pools(&self) -> Option<&Pools> {
        self.answers
            .iter()
            .map(|(_, news)| news)
            .filter(|it| it.is_live || !it.pools.is_empty())
            .min_by_key(|it| !it.is_live)
            .map(|it| &it.pools)
    }
}

pub async fn listen(config: &Config, client: &Client) -> Heard {
    let asked = Instant::now();
    let ask = async |router: SocketAddr| {
        Some((router, client.call(router, NEWS_PATH, &(), WITHIN).await.ok()?))
    };
    let answers: Vec<_> = join_all(config.routers.iter().map(|router| ask(router.peer_address())))
        .await
        .into_iter()
        .flatten()
        .collect();
    Heard { asked, is_from_all: answers.len() == config.routers.len(), answers }
}

pub async fn keep_listening(
    configs: watch::Receiver<Arc<Config>>,
    client: Client,
    heard: tokio::sync::mpsc::Sender<Heard>,
) {
    loop {
        let config = configs.borrow().clone();
        if heard.send(listen(&config, &client).await).await.is_err() {
            return;
        }
        tokio::time::sleep(EVERY).await;
    }
}
