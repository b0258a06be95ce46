//! The access log, as an operator meets it.

use std::fs;

use serde_json::{Value, json};

use super::{EDGE, Object, Rig};
use crate::support::eventually;

/// Waits until the file has this many lines.
async fn lines(rig: &Rig, file: &str, count: usize) -> Vec<String> {
    let read = || fs::read_to_string(rig.cdn.path(file)).unwrap();
    eventually("the lines are written", async || read().matches('\n').count() >= count).await;
    read().lines().map(String::from).collect()
}

#[tokio::test]
async fn a_json_log_tells_what_each_client_got_and_from_where() {
    let rig = Rig::start("access_log = { path = 'logs/e1.log', format = 'json' }").await;
    let fetch = rig.cdn.fetch(EDGE, "static", "/1/5000");
    let requests = [
        (fetch.clone(), json!({"status": 200, "bytes": 5000, "size": 5000, "cache": "origin"})),
        (fetch.clone(), json!({"key": "/1/5000", "service": "static", "cache": "memory"})),
        (fetch.clone().method("HEAD"), json!({"method": "HEAD", "bytes": 0, "size": 5000})),
        (
            fetch.clone().header("range", "bytes=10-19"),
            json!({"status": 206, "bytes": 10, "size": 5000, "range": "bytes=10-19"}),
        ),
        (
            fetch.header("host", "unknown.test"),
            json!({"status": 404, "host": "unknown.test", "service": null}),
        ),
    ];
    for (number, (request, expected)) in requests.into_iter().enumerate() {
        request.send().await;
        let line = &lines(&rig, "logs/e1.log", number + 1).await[number];
        let logged: Value = serde_json::from_str(line).unwrap();
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(&logged[field], value, "{field} in {line}");
        }
    }
}

#[tokio::test]
async fn a_reload_rotates_the_log_and_a_stop_loses_no_line() {
    let mut rig = Rig::start("access_log = { path = 'e1.access' }").await;
    rig.hit(Object::small(1)).await;
    let line = &lines(&rig, "e1.access", 1).await[0];
    assert!(line.ends_with(r#" +0000] "GET /1/5120 HTTP/1.1" 200 5120 "-" "-""#), "{line}");

    fs::rename(rig.cdn.path("e1.access"), rig.cdn.path("e1.access.1")).unwrap();
    assert!(rig.cdn.reload(EDGE).await);
    rig.cdn.replace("'e1.access'", "'fleet.secret/log'");
    assert!(!rig.cdn.reload(EDGE).await);
    assert!(rig.cdn.log(EDGE).contains("cannot open the access log"));

    rig.hits([Object::small(1); 20]).await;
    rig.cdn.stop(EDGE).await;
    assert_eq!(lines(&rig, "e1.access", 0).await.len(), 20);
    assert_eq!(lines(&rig, "e1.access.1", 0).await.len(), 1);
}
