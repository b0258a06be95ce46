//! `content_steering`: a manifest that lets its player change edges.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use url::{Position, Url};

use crate::caching::compression::may_edit;
use crate::config::EdgeId;
use crate::content::manifest::{MAX_BYTES, Manifest};
use crate::content::steering::Steering;
use crate::edge::object::{Object, Shelf};
use crate::edge::pipeline::answer::Answer;
use crate::edge::pipeline::content::Content;
use crate::edge::pipeline::visit::Visit;
use crate::placement::KeyId;
use crate::routing::location::{STEERING_PATH, Way, pathway_of};
use crate::routing::target::Addressed;

/// Beside this edge, a manifest lists so many of its region, and one in each of so many other regions.
const NEAR: usize = 2;
const FAR: usize = 2;

pub fn applies(visit: &Visit, response: &HeaderMap) -> Option<Manifest> {
    visit
        .service()
        .content
        .content_steering
        .then(|| Manifest::of(&visit.key, response).filter(|_| may_edit(response)))?
}

pub async fn add(visit: &Visit, kind: Manifest, mut answer: Answer) -> Answer {
    let body = match std::mem::take(answer.response.body_mut()).within(MAX_BYTES).await {
        Ok(Some(body)) => body,
        Ok(None) => {
            return Answer::error(
                StatusCode::BAD_GATEWAY,
                "the manifest is over 4 MiB, so steering cannot be added to it",
            );
        }
        Err(failure) => return Answer::error(failure.public().0, failure.public().1),
    };
    let steered = str::from_utf8(&body).ok().and_then(|text| steered(visit, kind, text));
    if let Some((object, text)) = answer.object.as_mut().zip(steered.as_ref()) {
        // These are other bytes than the stored ones, and so are their compressed forms.
        *object = Arc::new(Object {
            body_id: Shelf(KeyId::new(text).words()[0]),
            ..Object::clone(object)
        });
    }
    *answer.response.body_mut() = Content::Whole(steered.map_or(body, Into::into));
    answer
}

fn steered(visit: &Visit, kind: Manifest, text: &str) -> Option<String> {
    let (config, services, service, url) =
        (&visit.settings.config, &visit.settings.services, visit.service(), visit.address.url()?);
    let target = |url: &Url| {
        Some(
            services
                .find(&url[Position::BeforeHost..Position::AfterPort], url.path())
                .filter(|it| it.service == visit.service)?
                .addressed,
        )
    };
    let way = Way {
        service: visit.service,
        addressed: target(&url)?,
        client: visit.client.address,
        tls: visit.client.tls,
    };
    let (edges, others) = (edges(visit), &service.steering.overflow);
    let pathways: Vec<_> = edges
        .iter()
        .map(|&edge| config[edge].name.to_string())
        .chain(others.iter().map(pathway_of))
        .collect();
    let prefix = if way.addressed == Addressed::ByPath {
        format!("/{}", service.name)
    } else {
        String::new()
    };
    let server = way.to(
        config,
        config.routers.first()?,
        "go",
        &format!("{prefix}{STEERING_PATH}?pathways={}", pathways[..edges.len()].join(",")),
    );
    let moved = |url: &Url, nth: usize| {
        let (way, path) = (Way { addressed: target(url)?, ..way }, &url[Position::BeforePath..]);
        Some(match edges.get(nth) {
            Some(&edge) => way.to(config, &config[edge], &config[edge].name, path),
            None => way.to_other(config, &others[nth - edges.len()], path),
        })
    };
    let steering = Steering { url: &url, server: &server, pathways: &pathways, moved: &moved };
    if kind == Manifest::Hls { steering.hls(text) } else { steering.dash(text) }
}

/// This one first. Health is the routers' to judge, since a manifest lasts for hours.
fn edges(visit: &Visit) -> Vec<EdgeId> {
    let (config, tree) =
        (&visit.settings.config, &visit.settings.backends[visit.service.index()].tree);
    let fallback = &config[config[tree.own].region].fallback;
    let regions = fallback
        .iter()
        .copied()
        .chain(tree.regions().skip(1).filter(|region| !fallback.contains(region)));
    let far = regions
        .filter(|&region| visit.service().steering.allows(region))
        .filter_map(|region| tree.other(region, visit.id, |_| true));
    [tree.own]
        .into_iter()
        .chain(tree.homes(visit.id).filter(|&edge| edge != tree.own).take(NEAR))
        .chain(far.take(FAR))
        .collect()
}
