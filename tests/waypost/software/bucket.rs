//! A private bucket in SeaweedFS.

use std::process::Command;

use super::fleet::Fleet;
use super::server::Server;
use crate::cache::rig::source;
use crate::sites::recipes;
use crate::support::{Fetch, eventually, noise, run};

const IDENTITIES: &str = r#"{"identities": [{"name": "owner", "credentials": [{"accessKey": "KEY", "secretKey": "se/cr+et"}],
    "actions": ["Admin", "Read", "Write", "List"]}]}"#;
/// Its name has all that signers get wrong.
const SEGMENT: &str = "/film/a%20b%2B%3D%28%C3%A9%29~.ts";

#[tokio::test]
#[ignore = "needs SeaweedFS's weed, and curl"]
async fn a_private_bucket_is_served_and_can_be_neither_listed_nor_changed_nor_left() {
    let mut fleet = Fleet::describe("video");
    let (cdn, address) = (&fleet.cdn, Server::address(&fleet.cdn));
    let mut weed = Command::new("weed");
    weed.args([
        "server",
        "-s3",
        "-dir=.",
        "-master.telemetry=false",
        "-master.volumeSizeLimitMB=16",
        "-volume.max=20",
        "-s3.port.iceberg=0",
    ]);
    weed.args([format!("-ip={}", address.ip()), format!("-s3.port={}", address.port())]);
    weed.args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock", "-s3.config"])
        .arg(cdn.write("identities.json", IDENTITIES));
    let server = Server::start(cdn, weed.current_dir(cdn.path("")).env("HOME", cdn.path(""))).await;

    let film = noise(1, 3 << 20);
    let put = async |path: &str, body: &[u8]| {
        let mut curl = Command::new("curl");
        curl.args([
            "-sSf",
            "--noproxy",
            "*",
            "--aws-sigv4",
            "aws:amz:eu-central-1:s3",
            "-u",
            "KEY:se/cr+et",
            "-XPUT",
            "-H",
            "x-amz-content-sha256: UNSIGNED-PAYLOAD",
        ]);
        curl.args([
            "-H",
            "content-type: video/mp2t",
            "--data-binary",
            &format!("@{}", cdn.write("upload", body).display()),
        ]);
        run(curl.arg(server.url() + path)).await.code == Some(0)
    };
    eventually("the bucket is made", async || put("/media", b"").await).await;
    eventually("the film is stored", async || put(&format!("/media/public{SEGMENT}"), &film).await)
        .await;
    assert!(put("/media/secret.ts", b"secret").await);
    assert_eq!(Fetch::new(address, &format!("/media/public{SEGMENT}")).send().await.status, 403);

    cdn.write(
        "s3.credentials",
        "[default]\r\naws_access_key_id = KEY\r\naws_secret_access_key = se/cr+et\r\n",
    );
    fleet.cdn.replace("[peering]", "[peering]\nstore_after = 1");
    fleet.start(&format!("{}/media/public", server.url()), recipes::keys("A video bucket")).await;
    let get = |path: &str| fleet.cdn.fetch("e1", "video", path);
    let part = get("/film/a%20b+=(é)%7E.ts").header("range", "bytes=2000000-2000009").send().await;
    assert_eq!((part.status, part.body), (206, film.slice(2_000_000..2_000_010)));
    assert_eq!(
        get(SEGMENT).method("HEAD").send().await.header("content-length"),
        film.len().to_string()
    );
    assert!(get(SEGMENT).send().await.body == film);
    let hit = get(SEGMENT).send().await;
    assert!(
        hit.body == film
            && source(&hit) == "memory"
            && hit.header("access-control-allow-origin") == "*"
    );

    for path in [
        "/",
        "/?list-type=2",
        "/film/",
        "/film",
        "/film?list-type=2",
        "/../secret.ts",
        "/..%2Fsecret.ts",
        "/%2e%2e/",
        "/missing.ts",
    ] {
        let reply = get(path).send().await;
        assert!(
            !["secret", "media", ".ts"].iter().any(|word| reply.text().contains(word)),
            "{path}: {reply:?}"
        );
        assert!(reply.status == 404 || reply.body.is_empty(), "{path}: {reply:?}");
    }
    for method in ["PUT", "POST", "DELETE"] {
        assert_eq!(get(SEGMENT).method(method).send().await.status, 405);
    }
}
