//! What a private bucket is sent, and what of its answers is shown.

use crate::cache::rig::{FOR_AN_HOUR, Rig, source};
use crate::support::{Origin, reply};

const KEYS: &str = "s3 = { region = 'eu-1', credentials_file = 'keys' }";

#[tokio::test]
async fn a_client_chooses_the_object_and_nothing_else_and_learns_nothing_of_the_account() {
    let origin = Origin::start(async |request| match request.uri().path() {
        "/bucket/missing" => {
            reply(403, &[("content-type", "application/xml")], "<Token>t0ken</Token>")
        }
        "/bucket/listed" => reply(200, &[], "<ListBucketResult/>"),
        _ => reply(
            200,
            &[FOR_AN_HOUR, ("etag", "\"1\""), ("x-amz-version-id", "7"), ("x-amz-meta-a", "b")],
            "film",
        ),
    })
    .await;
    let mut rig = Rig::describe(&format!("{}/bucket", origin.url()), KEYS, "");
    rig.0.write("keys", "[default]\naws_access_key_id = ONE\naws_secret_access_key = s3cret\naws_session_token = t0ken");
    rig.0.tables("[log]\nlevel = 'debug'").router("ns1", "").start_all().await;

    let get = || {
        rig.get("/a+b?acl&versionId=1")
            .header("authorization", "Basic x")
            .header("x-amz-copy-source", "/other")
    };
    let film = get().send().await;
    assert_eq!(
        [film.text(), film.header("x-amz-version-id"), film.header("x-amz-meta-a")],
        ["film", "", "b"]
    );
    assert_eq!(source(&get().send().await), "memory");
    let sent = &origin.asked()[0];
    assert!(
        sent.uri == "/bucket/a%2Bb" && !sent.headers.contains_key("x-amz-copy-source"),
        "{sent:?}"
    );
    assert!(
        sent.headers["authorization"].as_bytes().starts_with(b"AWS4-HMAC-SHA256 Credential=ONE/")
    );

    for path in ["/", "/?list-type=2", "//", "/./", "/%2F", "/a/", "/../other/a", "/%2e%2e/other/a"]
    {
        assert_eq!(rig.get(path).send().await.status, 404, "{path}");
    }
    assert_eq!(rig.get("/a").method("PUT").body("x").send().await.status, 405);
    assert_eq!(origin.asked().len(), 1);
    for (path, status) in [("/missing", 403), ("/listed", 404)] {
        let reply = rig.get(path).send().await;
        assert_eq!((reply.status, &*reply.text()), (status, ""));
    }

    rig.0.write("keys", "aws_access_key_id = TWO\naws_secret_access_key = s3cret");
    assert!(rig.0.reload("e1").await);
    rig.get("/b").send().await;
    assert!(
        origin.asked().pop().unwrap().headers["authorization"].to_str().unwrap().contains("=TWO/")
    );
    assert!(!["s3cret", "t0ken"].iter().any(|secret| rig.0.log("e1").contains(secret)));
    rig.0.write("keys", "");
    assert!(rig.0.command(&["check"]).await.stderr.contains("write `aws_access_key_id = ...`"));
}
