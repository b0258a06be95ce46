//! Turns an operator's request into purges.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::input::Input;
use super::refusal::Refusal;
use crate::config::ServiceId;
use crate::fleet::purge::{Mode, Outcome, Purge, PurgeError, Target};
use crate::router::shared::Router;
use crate::router::snapshot::Loaded;
use crate::routing::url::Url;

pub const PATH: &str = "/api/purge";

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Request {
    pub urls: Vec<String>,
    pub prefixes: Vec<String>,
    pub tags: Vec<String>,
    pub all: bool,
    /// For `tags`, which without it go to every service, and for `all`.
    pub service: Option<String>,
    pub soft: bool,
}

pub(super) async fn answer(
    State(router): State<Arc<Router>>,
    Input(request): Input<Request>,
) -> Result<Json<Outcome>, Refusal> {
    let purges = request.purges(&router.snapshot.load())?;
    let count = purges.len();
    let outcome = router.keeper.purge(purges).await.map_err(|error| match error {
        PurgeError::TooLarge(_) => Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, error),
        PurgeError::Storage(_) => Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error),
    })?;
    tracing::info!(count, edges_behind = outcome.edges_behind.len(), "purged");
    Ok(Json(outcome))
}

impl Request {
    fn purges(&self, Loaded { config, services, .. }: &Loaded) -> Result<Vec<Purge>, Refusal> {
        let mode = if self.soft { Mode::Soft } else { Mode::Hard };
        let purge = |service: ServiceId, target| Purge {
            service: config[service].name.as_str().into(),
            target,
            mode,
            from_sibling: false,
        };
        let mut purges = Vec::new();
        for (urls, kind) in
            [(&self.urls, Target::Key as fn(_) -> _), (&self.prefixes, Target::Prefix)]
        {
            for url in urls {
                let url: Url = url.parse()?;
                purges.extend(
                    url.copies(services)?
                        .into_iter()
                        .map(|it| purge(it.service, kind(it.key.into()))),
                );
            }
        }

        let named = |name: &String| {
            config.cached_named(name).ok_or_else(|| Refusal::unknown("service", name))
        };
        let service = self.service.as_ref().map(named).transpose()?;
        for tag in &self.tags {
            if tag.is_empty() || tag.contains([' ', '\t', ',']) {
                return Err(Refusal::bad(format!(
                    "{tag:?} is not one tag; give each word on its own"
                )));
            }
            let chosen = config
                .service_ids()
                .chain(config.web())
                .filter(|&id| service.is_none_or(|service| service == id));
            purges.extend(chosen.map(|id| purge(id, Target::Tag(tag.as_str().into()))));
        }
        if self.all {
            let service = service.ok_or_else(|| Refusal::bad("`all` needs a `service`"))?;
            purges.push(purge(service, Target::Service));
        }
        if purges.is_empty() {
            return Err(Refusal::bad(
                "nothing to purge: give URLs, prefixes, tags, or all of a service",
            ));
        }
        Ok(purges)
    }
}
