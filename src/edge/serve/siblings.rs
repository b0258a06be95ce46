//! ICP and HTCP: other caches' queries, and purges in both directions.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio::time::sleep;

use crate::config::{Ask, Config, EdgeId};
use crate::edge::pipeline::Pipeline;
use crate::edge::siblings::{Ports, Request};
use crate::fleet::purge::{Follower, Mode, Purge, Target};
use crate::mesh::htcp::Cleared;
use crate::routing::url::Url;

/// Queries that wait for the disk. The next is answered with a miss.
const MAX_LOOKUPS: usize = 256;
/// Purges that wait for a router.
const MAX_CLEARS: usize = 1 << 16;
/// With the longest URLs, they still fit in one message.
const CLEARS_PER_CALL: usize = 64;
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// The edges of its region that each send a sibling every purge, since a datagram may be lost.
const SENDERS: usize = 2;
/// A sibling's socket holds this many, and a pause lets it read them.
const BURST: usize = 64;
const PAUSE: Duration = Duration::from_millis(20);

/// Runs until the ports close.
pub async fn answer(
    mut requests: mpsc::Receiver<Request>,
    pipeline: Arc<Pipeline>,
    purges: Arc<Follower>,
) {
    let (lookups, (clears, cleared)) =
        (Arc::new(Semaphore::new(MAX_LOOKUPS)), mpsc::channel(MAX_CLEARS));
    tokio::spawn(submit(cleared, purges));
    while let Some(request) = requests.recv().await {
        if request.is_clear {
            let outcome = clear(&request.url, &pipeline, &clears);
            request.answer_clear(outcome).await;
        } else if let Ok(turn) = lookups.clone().try_acquire_owned() {
            let pipeline = pipeline.clone();
            tokio::spawn(async move {
                let is_held = pipeline.holds(&request.url).await == Some(true);
                drop(turn);
                request.answer_query(is_held).await;
            });
        } else {
            request.answer_query(false).await;
        }
    }
}

fn clear(url: &str, pipeline: &Pipeline, clears: &mpsc::Sender<Purge>) -> Cleared {
    let (settings, parsed, mut outcome) =
        (pipeline.settings(), url.parse::<Url>(), Cleared::NotHeld);
    let copies = parsed.iter().flat_map(|url| url.copies(&settings.services).unwrap_or_default());
    for (service, key) in
        copies.map(|it| (it.service, it.key.into_owned())).chain(settings.services.behind(url))
    {
        pipeline.forget(settings.services.key_id(service, &key));
        let service = settings.config[service].name.as_str().into();
        if clears
            .try_send(Purge {
                service,
                target: Target::Key(key.into()),
                mode: Mode::Hard,
                from_sibling: true,
            })
            .is_err()
        {
            return Cleared::Kept;
        }
        outcome = Cleared::Gone;
    }
    outcome
}

async fn submit(mut cleared: mpsc::Receiver<Purge>, purges: Arc<Follower>) {
    let mut batch = Vec::new();
    while cleared.recv_many(&mut batch, CLEARS_PER_CALL).await > 0 {
        if let Err(error) = purges.submit(&batch).await {
            tracing::warn!(
                "siblings' purges wait for a router, up to {MAX_CLEARS} of them: {error}"
            );
            while purges.submit(&batch).await.is_err() {
                sleep(RETRY_EVERY).await;
            }
        }
        batch.clear();
    }
}

/// Passes the fleet's purges of single URLs on as CLR, until it is dropped.
pub async fn pass_on(
    name: String,
    ports: Arc<Ports>,
    pipeline: Arc<Pipeline>,
    purges: Arc<Follower>,
) {
    let mut count = purges.count();
    loop {
        let (new, config, unavailable) = (
            purges.after(&mut count).await,
            pipeline.settings().config.clone(),
            purges.unavailable(),
        );
        let Some(own) = config.edge_named(&name) else { continue };
        let is_ahead = |&id: &EdgeId| {
            id < own
                && config[id].region == config[own].region
                && config[id].is_waypost()
                && !unavailable.contains(&*config[id].name)
        };
        if config.edge_ids().filter(is_ahead).count() >= SENDERS {
            continue;
        }
        let siblings = config.siblings.iter().filter(|it| it.region == config[own].region);
        let receivers: Vec<_> = siblings
            .filter_map(|it| if let Ask::Htcp(to) = it.ask { Some(to) } else { None })
            .collect();
        let urls = new
            .iter()
            .filter(|purge| !purge.from_sibling && !receivers.is_empty())
            .flat_map(|purge| urls_of(purge, &config));
        for (sent, url) in urls.collect::<Vec<_>>().into_iter().enumerate() {
            for &to in &receivers {
                ports.clear(to, &url).await;
            }
            if sent % BURST == BURST - 1 {
                sleep(PAUSE).await;
            }
        }
    }
}

/// Those under which a sibling may hold the object: the origin's, and the ones that clients use.
fn urls_of(purge: &Purge, config: &Config) -> Vec<String> {
    let (Target::Key(key), Some(id)) = (&purge.target, config.cached_named(&purge.service)) else {
        return Vec::new();
    };
    let service = &config[id];
    let hosts = service
        .hostnames
        .iter()
        .cloned()
        .chain((!service.is_web()).then(|| config.domain_of(service)));
    hosts.map(|host| format!("http://{host}{key}")).chain([service.url_of(key).concat()]).collect()
}
