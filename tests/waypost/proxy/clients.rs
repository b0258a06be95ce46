//! curl. apt's turn is with the other software.

use std::process::Command;

use super::*;
use crate::support::{Site, run};

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_fetches_through_the_cache_and_through_a_tunnel() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &["e1"]);
    cdn.start_all().await;
    for (way, fetches) in [("--no-proxytunnel", 1), ("--no-proxytunnel", 1), ("--proxytunnel", 2)] {
        let mut curl = Command::new("curl");
        curl.args([
            "-qfsS",
            "--noproxy",
            "",
            "--proxy",
            &cdn.address("e1", Cdn::PROXY).to_string(),
            way,
            "-o",
        ]);
        run(curl.arg(cdn.path("got")).arg(site.url() + "/large")).await.ok();
        assert!(std::fs::read(cdn.path("got")).unwrap() == Site::body("/large", 1));
        assert_eq!(site.count("/large"), fetches);
    }
}
