//! What an unsafe request makes out of date (RFC 9111, section 4.4).

use http::header::{CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, Method, StatusCode};

/// Whether this exchange may have changed what the origin serves.
pub fn invalidates(method: &Method, status: StatusCode) -> bool {
    !method.is_safe() && (status.is_success() || status.is_redirection())
}

/// The paths, with their queries, that the response to a request for `target` names as changed too.
/// A URL counts only if `is_ours` knows its authority, so that no origin can evict another's objects.
pub fn also_changed(
    target: &str,
    response: &HeaderMap,
    is_ours: impl Fn(&str) -> bool,
) -> Vec<String> {
    [LOCATION, CONTENT_LOCATION]
        .iter()
        .filter_map(|name| resolve(target, response.get(name)?.to_str().ok()?, &is_ours))
        .collect()
}

fn resolve(base: &str, reference: &str, is_ours: impl Fn(&str) -> bool) -> Option<String> {
    let reference = reference.split('#').next().filter(|it| !it.is_empty())?;
    let (path, query) = reference.split_at(reference.find('?').unwrap_or(reference.len()));
    let base = base.split('?').next()?;
    let path = match path.split_once("//") {
        Some((scheme, rest)) if scheme.is_empty() || scheme.ends_with(':') => {
            let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
            is_ours(authority).then(|| format!("/{path}"))?
        }
        _ if path.is_empty() => base.to_owned(),
        _ if path.starts_with('/') => path.to_owned(),
        _ => format!("{}/{path}", base.rsplit_once('/')?.0),
    };
    let mut segments = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    let folder = if path.ends_with("/.") || path.ends_with("/..") { &[""][..] } else { &[] };
    segments.extend(folder);
    Some(format!("/{}{query}", segments.join("/")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unsafe_request_that_worked_invalidates() {
        assert!(invalidates(&Method::POST, StatusCode::SEE_OTHER));
        assert!(invalidates(&Method::from_bytes(b"M-SEARCH").unwrap(), StatusCode::OK));
        assert!(!invalidates(&Method::PUT, StatusCode::FORBIDDEN));
        assert!(!invalidates(&Method::OPTIONS, StatusCode::OK));
    }

    #[test]
    fn references_resolve_against_the_request_and_stay_on_our_hosts() {
        let found = |reference| resolve("/a/b?q", reference, |host| host == "ours");
        assert_eq!(found("c?x=/../#top").unwrap(), "/a/c?x=/../");
        assert_eq!(found("../c").unwrap(), "/c");
        assert_eq!(found(".").unwrap(), "/a/");
        assert_eq!(found("?r").unwrap(), "/a/b?r");
        assert_eq!(found("https://ours/c//d").unwrap(), "/c//d");
        assert_eq!(found("//theirs/c"), None);
    }
}
