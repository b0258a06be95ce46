//! A router's side: takes purges, serves its log, and knows who has applied what.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use http::StatusCode;
use prometheus::Registry;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::Purge;
use super::log::{Change, Excerpt, Log, Mark};
use super::position::Position;
use super::replica::Replica;
use super::subscription::Subscription;
use super::wire::{PAGE_WEIGHT, POLL_PATH, Poll, Reply, SUBMIT_PATH};
use crate::config::{Config, Name};
use crate::fleet::Client;

/// How long a purge waits for the other nodes.
const APPLY_WITHIN: Duration = Duration::from_secs(3);
/// A node that has not polled for this long is not waited for.
const GONE_AFTER: Duration = Duration::from_secs(10);
const MAX_PURGE_WEIGHT: usize = 64 << 10;
/// A quarter of the log, so that one call cannot push its own start out.
const MAX_CALL_WEIGHT: usize = super::log::MAX_WEIGHT / 4;

/// Copies the other routers' logs until it is dropped.
pub struct Keeper {
    shared: Arc<Shared>,
    _polls: AbortOnDropHandle<()>,
}

/// Who had a purge when it returned. Caches that are not Waypost are in no list.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    /// The edges that have applied it.
    pub applied: Vec<String>,
    pub edges_behind: Vec<String>,
    pub routers_behind: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum PurgeError {
    #[error("nothing was purged: {0}")]
    TooLarge(&'static str),
    #[error("the purge was not recorded: {0:#}")]
    Storage(anyhow::Error),
}

struct Shared {
    name: Arc<str>,
    replica: Arc<Replica>,
    config: watch::Receiver<Arc<Config>>,
    unavailable: watch::Receiver<BTreeSet<String>>,
    started: Instant,
    /// The last poll of each node in the config.
    readers: watch::Sender<HashMap<Arc<str>, Reader>>,
}

struct Reader {
    polled: Instant,
    /// Its place in this router's own log.
    position: Option<Position>,
}

impl Keeper {
    /// `dir` is the router's own folder. `unavailable` names the edges that are down or drained.
    pub fn start(
        name: &str,
        dir: &Path,
        config: watch::Receiver<Arc<Config>>,
        client: Client,
        unavailable: watch::Receiver<BTreeSet<String>>,
        registry: &Registry,
    ) -> anyhow::Result<Keeper> {
        let name: Arc<str> = name.into();
        let replica = Replica::for_router(dir, registry)?;
        replica.update_at_start(|log| append(log, &name, Vec::new()))?;
        let (subscription, _polls) =
            Subscription::start(&name, replica, config.clone(), client, registry)?;
        let (replica, readers) = (subscription.replica.clone(), watch::Sender::default());
        let shared =
            Shared { name, replica, config, unavailable, started: Instant::now(), readers };
        Ok(Keeper { shared: Arc::new(shared), _polls })
    }

    /// For the peer port.
    pub fn routes(&self) -> Router {
        let submit = async |State(shared): State<Arc<Shared>>, Json(purges)| {
            let end = shared.record(purges).await;
            end.map(|_| Json(()))
                .map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
        };
        Router::new()
            .route(POLL_PATH, post(answer))
            .route(SUBMIT_PATH, post(submit))
            .with_state(self.shared.clone())
    }

    /// Records all of `purges` or none, and waits for every node in reach to apply them.
    pub async fn purge(&self, purges: Vec<Purge>) -> Result<Outcome, PurgeError> {
        let end = self.shared.record(purges).await?;
        Ok(self.shared.await_readers(end).await)
    }
}

impl Shared {
    /// Returns where this router's log then ends.
    async fn record(&self, purges: Vec<Purge>) -> Result<Option<Position>, PurgeError> {
        if purges.iter().any(|purge| purge.weight() > MAX_PURGE_WEIGHT) {
            return Err(PurgeError::TooLarge("a URL, prefix or tag is longer than about 64 KiB"));
        }
        if purges.iter().map(Purge::weight).sum::<usize>() > MAX_CALL_WEIGHT {
            let why = "one call takes about 25,000 URLs; split the list, or purge by prefix or tag";
            return Err(PurgeError::TooLarge(why));
        }
        let end = Arc::new(OnceLock::new());
        let (name, planned_end) = (self.name.clone(), end.clone());
        let plan = move |log: &Log| {
            let change = append(log, &name, purges)?;
            planned_end.set(change.head.seen.get(&name)?).ok()?;
            Some(change)
        };
        self.replica.update(plan).await.map_err(PurgeError::Storage)?;
        Ok(end.get().copied())
    }

    async fn await_readers(&self, end: Option<Position>) -> Outcome {
        let config = self.config.borrow().clone();
        let edges = config.edges.iter().filter(|edge| edge.is_waypost()).map(|edge| &edge.name);
        let routers =
            config.routers.iter().map(|router| &router.name).filter(|n| ***n != *self.name);
        let mut awaited: Vec<&Name> = edges.clone().chain(routers.clone()).collect();
        let has_it = |reader: Option<&Reader>| reader.and_then(|reader| reader.position) >= end;

        let mut readers = self.readers.subscribe();
        let all_in_reach_have_it = readers.wait_for(|readers| {
            awaited.retain(|name| {
                let reader = readers.get(name.as_str());
                !has_it(reader) && reader.map_or(self.started, |r| r.polled).elapsed() < GONE_AFTER
            });
            awaited.is_empty()
        });
        drop(timeout(APPLY_WITHIN, all_in_reach_have_it).await);

        let readers = self.readers.borrow();
        let has_it = |name: &String| has_it(readers.get(name.as_str()));
        let (applied, edges_behind) = edges.map(Name::to_string).partition(has_it);
        let routers_behind = routers.map(Name::to_string).filter(|name| !has_it(name)).collect();
        Outcome { applied, edges_behind, routers_behind }
    }

    /// A node that knows of a purge in this router's log that the router does not shows that the file was
    /// put back to an older state. Its positions may since have been used twice, so the log starts
    /// again, behind a gap that makes every edge give up what it has stored.
    async fn outrun(&self, poll: &Poll) -> anyhow::Result<()> {
        let Some(theirs) = poll.seen.get(&self.name) else { return Ok(()) };
        let (router, mark) = (self.name.clone(), poll.mark);
        if !self.replica.log().lacks(&router, theirs, mark) {
            return Ok(());
        }
        let after =
            Position { epoch: new_epoch().max(theirs.epoch.saturating_add(1)), sequence: 1 };
        let plan = move |log: &Log| {
            // Every node that polls may bring the same news.
            let is_news = log.lacks(&router, theirs, mark);
            log.plan(vec![Excerpt { router, after, purges: Vec::new() }]).filter(|_| is_news)
        };
        self.replica.update(plan).await
    }

    fn note(&self, poll: &Poll) {
        let config = self.config.borrow().clone();
        let is_known =
            |name: &str| config.edge_named(name).is_some() || config.router_named(name).is_some();
        if !is_known(&poll.node) {
            return;
        }
        // A position in a log that has been given up says nothing of today's purges.
        let epoch = self.replica.log().head().seen.get(&self.name).map(|ours| ours.epoch);
        let position = poll.seen.get(&self.name).filter(|theirs| Some(theirs.epoch) == epoch);
        let reader = Reader { polled: Instant::now(), position };
        self.readers.send_modify(|readers| {
            if readers.insert(poll.node.clone(), reader).is_none() {
                readers.retain(|name, _| is_known(name));
            }
        });
    }
}

async fn answer(
    State(shared): State<Arc<Shared>>,
    Json(poll): Json<Poll>,
) -> Result<Json<Reply>, (StatusCode, String)> {
    let failed = |error| (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}"));
    shared.outrun(&poll).await.map_err(failed)?;
    shared.note(&poll);
    let mut unavailable = shared.unavailable.clone();
    unavailable.mark_unchanged();
    tokio::select! {
        () = shared.replica.wait_for(|log| !poll.seen.covers(&log.head().seen)) => {}
        Ok(()) = unavailable.changed() => {}
        () = sleep(poll.hold()) => {}
    }
    let page = shared.replica.log().page(&poll.seen, PAGE_WEIGHT);
    let unavailable = unavailable.borrow().clone();
    Ok(Json(Reply { page, unavailable }))
}

fn append(log: &Log, router: &Arc<str>, purges: Vec<Purge>) -> Option<Change> {
    let start = || Position { epoch: new_epoch(), sequence: 0 };
    let after = log.head().seen.get(router).unwrap_or_else(start);
    let mark = Mark(fastrand::u32(..));
    let purges = purges.into_iter().map(|purge| (mark, purge)).collect();
    log.plan(vec![Excerpt { router: router.clone(), after, purges }])
}

/// The time is only a good guess at a number above the last epoch; `outrun` mends a wrong one.
fn new_epoch() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}
