//! The demo's own small origin.

use std::net::Ipv4Addr;

use axum::Router;
use axum::extract::Path;
use axum::routing::get;
use bytes::Bytes;
use http::header::CACHE_CONTROL;
use tokio::net::TcpListener;

/// Returns its URL.
pub async fn start() -> anyhow::Result<String> {
    let for_an_hour = || [(CACHE_CONTROL, "public, max-age=3600")];
    let launch = Bytes::from(vec![0; 16 << 10]);
    let routes = Router::new()
        .route("/", get((for_an_hour(), "Try hello.txt, launch.bin or page/1.\n")))
        .route("/hello.txt", get((for_an_hour(), "Hello from Waypost.\n")))
        .route("/launch.bin", get((for_an_hour(), launch)))
        .route(
            "/page/{number}",
            get(async move |Path(number): Path<u32>| (for_an_hour(), format!("Page {number}.\n"))),
        );
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(url)
}
