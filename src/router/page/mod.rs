//! The status page: files that are built into the binary, and that read all they show from `/api`.

use axum::routing::get;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};

/// Any client can put text on the page by making a URL hot. With no Trusted Types policy allowed,
/// the browser itself refuses to turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'self'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 15] = [
    ("/service", HTML, include_str!("service.html")),
    ("/page/service.js", SCRIPT, include_str!("service.js")),
    ("/page/order.js", SCRIPT, include_str!("order.js")),
    ("/", HTML, include_str!("index.html")),
    ("/page/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/page/style.css", CSS, include_str!("style.css")),
    ("/page/api.js", SCRIPT, include_str!("api.js")),
    ("/page/chart.js", SCRIPT, include_str!("chart.js")),
    ("/page/distances.js", SCRIPT, include_str!("distances.js")),
    ("/page/dom.js", SCRIPT, include_str!("dom.js")),
    ("/page/explain.js", SCRIPT, include_str!("explain.js")),
    ("/page/fleet.js", SCRIPT, include_str!("fleet.js")),
    ("/page/format.js", SCRIPT, include_str!("format.js")),
    ("/page/keys.js", SCRIPT, include_str!("keys.js")),
    ("/page/main.js", SCRIPT, include_str!("main.js")),
];

pub fn routes() -> axum::Router {
    FILES.into_iter().fold(axum::Router::new(), |routes, (path, kind, text)| {
        let headers = [
            (CONTENT_TYPE, kind),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            // A link to an explanation may hold a signed URL.
            (REFERRER_POLICY, "no-referrer"),
            (CACHE_CONTROL, "no-cache"),
        ];
        routes.route(path, get((headers, text)))
    })
}
