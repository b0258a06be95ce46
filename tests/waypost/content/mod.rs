//! What edges read in bodies: ESI, links, and what to fetch ahead.

mod esi;
mod links;
mod prefetch;
mod programs;

use crate::support::{Origin, reply};

const HOUR: (&str, &str) = ("cache-control", "max-age=3600");
const HTML: (&str, &str) = ("content-type", "text/html");
const ESI: (&str, &str) = ("surrogate-control", "content=\"ESI/1.0\"");

/// Serves `files`, and any other path as its own name, all for an hour. A file that has ESI says so.
/// What is under `/me` is the request's cookie, and private; what is under `/gone` is a 404.
async fn site(files: &[(&str, &str)]) -> Origin {
    let files: Vec<_> =
        files.iter().map(|(path, text)| (path.to_string(), text.to_string())).collect();
    Origin::start(move |request| {
        let path = request.uri().path();
        std::future::ready(match files.iter().find(|(known, _)| known == path) {
            Some((_, text)) if text.contains("esi") => {
                reply(200, &[HOUR, HTML, ESI, ("etag", "\"1\"")], text.clone())
            }
            Some((_, text)) if text.starts_with('<') => reply(200, &[HOUR, HTML], text.clone()),
            Some((_, text)) => reply(200, &[HOUR], text.clone()),
            None if path.starts_with("/me") => reply(
                200,
                &[("cache-control", "private")],
                crate::cache::rig::field(&request, "cookie"),
            ),
            None if path.starts_with("/gone") => reply(404, &[HOUR], "gone"),
            None => reply(200, &[HOUR], request.uri().to_string()),
        })
    })
    .await
}
