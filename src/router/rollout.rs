//! A router's part in a change to the fleet: it grants one claim at a time, keeps the bundles, and passes orders on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::{Context, ensure};
use axum::Json;
use axum::extract::{DefaultBodyLimit, State};
use axum::routing::post;
use bytes::Bytes;
use http::StatusCode;
use parking_lot::Mutex;

use super::shared::Router;
use crate::fleet::CallError;
use crate::fleet::bundle::{Bundle, Digest, MAX_FILE_BYTES, Signed};
use crate::fleet::rollout::*;

struct Desk {
    router: Arc<Router>,
    /// With when it was last renewed.
    claim: Mutex<Option<(Claim, Instant)>>,
}

type Desked = State<Arc<Desk>>;

pub fn routes(router: &Arc<Router>) -> axum::Router {
    let bundle = async |State(desk): Desked, Json(id): Json<Digest>| {
        desk.work(move |it| {
            Ok(Json(it.router.base.archive.bundle(&id)?.signed(&it.router.base.identity)))
        })
        .await
    };
    let file = async |State(desk): Desked, Json(digest): Json<Digest>| {
        desk.work(move |it| it.router.base.archive.file(&digest)).await
    };
    let upload = async |State(desk): Desked, bytes: Bytes| {
        desk.work(move |it| it.router.base.archive.put_file(&Digest::of(&bytes), &bytes)).await
    };
    let release = async |State(desk): Desked, Json(claim): Json<Claim>| {
        desk.claim.lock().take_if(|(held, _)| held.holder == claim.holder);
        Json(())
    };
    axum::Router::new()
        .route(NEWS_PATH, post(async |State(desk): Desked, _: Bytes| Json(desk.news())))
        .route(
            OVERVIEW_PATH,
            post(async |State(desk): Desked, _: Bytes| {
                desk.work(|it| Ok(Json(it.overview()))).await
            }),
        )
        .route(BUNDLE_PATH, post(bundle))
        .route(FILE_PATH, post(file))
        .route(
            OFFER_PATH,
            post(async |State(desk): Desked, Json(signed)| {
                desk.work(|it| it.take(signed).map(Json)).await
            }),
        )
        .route(UPLOAD_PATH, post(upload))
        .route(
            CLAIM_PATH,
            post(async |State(desk): Desked, Json(claim)| {
                desk.work(|it| it.grant(claim, false).map(Json)).await
            }),
        )
        .route(
            COMMIT_PATH,
            post(async |State(desk): Desked, Json(claim)| {
                desk.work(|it| it.grant(claim, true).map(Json)).await
            }),
        )
        .route(RELEASE_PATH, post(release))
        .route(
            RELAY_PATH,
            post(async |State(desk): Desked, Json((node, order)): Json<(String, Order)>| {
                Json(desk.relay(&node, &order).await)
            }),
        )
        .layer(DefaultBodyLimit::max(MAX_FILE_BYTES))
        .with_state(Arc::new(Desk { router: router.clone(), claim: Mutex::default() }))
}

impl Desk {
    /// Off the threads that serve clients, since it reads or writes the disk.
    async fn work<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Self) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, (StatusCode, String)> {
        let outcome = tokio::task::spawn_blocking(move || work(&self)).await;
        outcome
            .map_err(Into::into)
            .flatten()
            .map_err(|error| (StatusCode::CONFLICT, format!("{error:#}")))
    }

    fn news(&self) -> News {
        // The claim first, so that a commit cannot fall between the two.
        let trial = self
            .claim
            .lock()
            .as_ref()
            .filter(|(_, at)| at.elapsed() < CLAIM_LASTS)
            .and_then(|(claim, _)| claim.bundle.clone());
        let marks = self.router.base.archive.marks();
        News {
            head: marks.head,
            clash: marks.clash,
            trial,
            pools: marks.pools,
            is_live: self.router.has_live_pools.load(Relaxed),
        }
    }

    fn overview(&self) -> Overview {
        let archive = &self.router.base.archive;
        let summary = |it: Bundle| Summary {
            head: it.head(),
            made: it.made,
            note: it.note.clone(),
            joined: it.joined.clone(),
        };
        let running = archive.own.lock().clone().or(archive.marks().adopted.map(|it| it.id));
        Overview {
            news: self.news(),
            running,
            history: archive.history().into_iter().map(summary).collect(),
        }
    }

    fn take(&self, signed: Signed) -> anyhow::Result<Vec<Digest>> {
        let (archive, bundle) =
            (&self.router.base.archive, signed.open(&self.router.base.identity)?);
        archive.put_bundle(&bundle).map(|()| archive.lacking(&bundle))
    }

    fn grant(&self, claim: Claim, commits: bool) -> anyhow::Result<()> {
        let (archive, mut held) = (&self.router.base.archive, self.claim.lock());
        let is_free = held
            .as_ref()
            .is_none_or(|(other, at)| other.holder == claim.holder || at.elapsed() >= CLAIM_LASTS);
        ensure!(is_free, "another change to the fleet is under way; try again when it is over");
        if let Some(head) = archive.marks().head.filter(|head| {
            Some(head) > claim.base.as_ref() && Some(&head.id) != claim.bundle.as_ref()
        }) {
            anyhow::bail!("config {} has been applied meanwhile; try again", head.number);
        }
        if commits {
            let bundle =
                archive.bundle(claim.bundle.as_ref().context("there is nothing to commit")?)?;
            ensure!(archive.lacking(&bundle).is_empty(), "it lacks some of the bundle's files");
            archive.consider(&bundle)?;
        }
        *held = Some((claim, Instant::now()));
        Ok(())
    }

    async fn relay(&self, name: &str, order: &Order) -> Relayed {
        let config = self.router.base.config.borrow().clone();
        let Some(node) = config.nodes().find(|node| *node.name == *name) else {
            return Relayed::Away("the router does not know it".into());
        };
        let call = async |order, within| {
            self.router
                .base
                .client
                .call::<Result<Standing, String>>(node.peer_address(), ORDER_PATH, order, within)
                .await
        };
        let within =
            if matches!(order, Order::Try(_) | Order::Revert) { LONG_CALL } else { SHORT_CALL };
        match call(order, within).await {
            Ok(Ok(standing)) => Relayed::Done(standing),
            Ok(Err(reason)) => Relayed::Refused(reason),
            Err(CallError::Refused(StatusCode::NOT_FOUND, _)) => {
                Relayed::Away("its release is too old for this; upgrade it".into())
            }
            Err(error) => Relayed::Away(error.to_string()),
        }
    }
}
