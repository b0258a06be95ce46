//! The tokens that this router has given out. It alone takes them back, so none can be used twice.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::Json;
use axum::routing::post;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::clock::unix_millis;
use super::shared::Router;
use crate::fleet::invitation::{INVITE_PATH, JOIN_PATH, Key, Knock, Terms, Token, Welcome};
use crate::fleet::rollout::SHORT_CALL;
use crate::node::files;
use crate::node::http::{Handler, Interims, Peer, RequestBody};

const HOUR: u64 = 3_600_000;
/// One that has expired is remembered for a day, to say so.
const REMEMBERED_FOR: u64 = 24 * HOUR;
const MAX_REMEMBERED: usize = 2000;
const MAX_KNOCK_BYTES: usize = 4096;

pub struct Invitations {
    router: Arc<Router>,
    all: Mutex<Vec<Invitation>>,
    file: PathBuf,
}

#[derive(Clone, Serialize, Deserialize)]
struct Invitation {
    key: Key,
    /// Unix milliseconds.
    expires: u64,
    terms: Terms,
    /// The server that has used it, and from where.
    used_by: Option<(String, IpAddr)>,
}

impl Invitations {
    pub fn open(router: &Arc<Router>) -> anyhow::Result<Arc<Self>> {
        let file = router.base.state_dir.join("invitations.json");
        Ok(Arc::new(Self {
            router: router.clone(),
            all: files::load(&file)?.unwrap_or_else(Vec::new).into(),
            file,
        }))
    }

    pub fn routes(self: &Arc<Self>) -> axum::Router {
        let this = self.clone();
        let invite = async move |Json(terms): Json<Terms>| {
            let token =
                spawn_blocking(move || this.invite(terms)).await.map_err(Into::into).flatten();
            token.map(Json).map_err(|error| (StatusCode::CONFLICT, format!("{error:#}")))
        };
        axum::Router::new().route(INVITE_PATH, post(invite))
    }

    fn invite(&self, terms: Terms) -> anyhow::Result<String> {
        let (config, now, mut all) =
            (self.router.base.config.borrow().clone(), unix_millis(), self.all.lock());
        let token = Token::new(
            config[config.router_named(&self.router.name).context("it is not in its config")?]
                .http_address(),
        )?;
        all.retain(|it| now < it.expires + REMEMBERED_FOR);
        ensure!(
            all.len() < MAX_REMEMBERED,
            "it has given out {MAX_REMEMBERED} tokens within a day; ask another router"
        );
        all.push(Invitation { key: token.key, expires: now + HOUR, terms, used_by: None });
        files::save(&self.file, &*all).map(|()| token.write())
    }

    fn admit(&self, knock: &[u8], from: IpAddr) -> anyhow::Result<Vec<u8>> {
        let (knock, mut all): (Knock, _) = (serde_json::from_slice(knock)?, self.all.lock());
        let at = all
            .iter()
            .position(|it| knock.has(&it.key))
            .context("this token is unknown; get one with `waypost invite`")?;
        let (Invitation { key, expires, terms, used_by }, user) =
            (all[at].clone(), (knock.server.clone(), from));
        ensure!(
            used_by.is_none_or(|it| it == user),
            "this token has been used; get another with `waypost invite`"
        );
        ensure!(
            unix_millis() < expires,
            "this token has expired; get another with `waypost invite`"
        );
        all[at].used_by = Some(user);
        files::save(&self.file, &*all)?;
        tracing::info!("{from} has used an invitation");
        let welcome = Welcome {
            secret: self.router.base.secret(),
            terms,
            config: self.router.base.config.borrow().text.to_string(),
            seen_as: from,
        };
        Ok(serde_json::to_vec(&knock.answer(&key, &welcome)?)?)
    }
}

/// Takes new servers' knocks, and gives all else to `H`.
#[derive(Clone)]
pub struct Joinable<H>(pub H, pub Arc<Invitations>);

impl<H: Handler<Body = Full<Bytes>>> Handler for Joinable<H> {
    type Body = Full<Bytes>;
    const ANSWERS_AT_ONCE: bool = H::ANSWERS_AT_ONCE;

    fn handle(
        &self,
        request: Request<RequestBody>,
        peer: Peer,
        interims: &mut Interims,
    ) -> impl Future<Output = Response<Self::Body>> + Unpin + use<H> {
        if request.method() != Method::POST || request.uri().path() != JOIN_PATH {
            return Either::Left(self.0.handle(request, peer, interims));
        }
        let (invitations, knock) =
            (self.1.clone(), Limited::new(request.into_body(), MAX_KNOCK_BYTES).collect().boxed());
        let answer = async move {
            let knock = tokio::time::timeout(SHORT_CALL, knock)
                .await?
                .map_err(|error| anyhow::anyhow!(error))?
                .to_bytes();
            spawn_blocking(move || invitations.admit(&knock, peer.address)).await?
        };
        Either::Right(
            answer
                .map(|answer| {
                    let status =
                        if answer.is_ok() { StatusCode::OK } else { StatusCode::FORBIDDEN };
                    let mut response = Response::new(
                        answer.unwrap_or_else(|error| error.to_string().into()).into(),
                    );
                    *response.status_mut() = status;
                    response
                })
                .boxed(),
        )
    }
}
