use std::fs;
use std::io::Read;
use std::path::Path;

use http::HeaderValue;
use serde_json::{Value, json};

use super::*;
use crate::config::access_log::Format;

const CLIENT: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(10, 1, 2, 3));

fn printed(request: &Request<()>, format: Format) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(1_700_000_000_250);
    let mut record = Record::new(request, CLIENT, time);
    record.object("static", "/a%20b");
    record.answer(StatusCode::PARTIAL_CONTENT, "disk", Some(1000));
    (record.bytes, record.duration) = (10, Duration::from_micros(1500));
    let mut line = Vec::new();
    record.print(format, &mut line).unwrap();
    String::from_utf8(line).unwrap()
}

fn awkward_request() -> Request<()> {
    let request = Request::get("/a%20b?q=1").header("host", "static.cdn.test");
    let agent = HeaderValue::from_bytes(b"x\" \\\t\xff").unwrap();
    request.header("range", "bytes=0-9").header("user-agent", agent).body(()).unwrap()
}

fn at(path: &Path) -> config::AccessLog {
    config::AccessLog { path: path.into(), format: Format::Combined }
}

fn log_one(log: &AccessLog, target: &str) {
    drop(log.begin(&Request::get(target).body(()).unwrap(), CLIENT));
}

#[test]
fn a_combined_line_keeps_a_clients_text_inside_its_quotes() {
    let expected = r#"10.1.2.3 - - [14/Nov/2023:22:13:20 +0000] "GET /a%20b?q=1 HTTP/1.1" 206 10 "-" "x\x22 \x5C\x09\xFF""#;
    assert_eq!(printed(&awkward_request(), Format::Combined), format!("{expected}\n"));
}

#[test]
fn a_json_line_has_every_field() {
    let line: Value = serde_json::from_str(&printed(&awkward_request(), Format::Json)).unwrap();
    let expected = json!({
        "time": "2023-11-14T22:13:20.250Z", "client": "10.1.2.3", "method": "GET",
        "host": "static.cdn.test", "target": "/a%20b?q=1", "key": "/a%20b",
        "protocol": "HTTP/1.1", "status": 206,
        "bytes": 10, "size": 1000, "duration_ms": 1.5, "service": "static", "cache": "disk",
        "range": "bytes=0-9", "referer": null, "user_agent": "x\" \\\t\u{fffd}",
    });
    assert_eq!(line, expected);
}

#[test]
fn the_tokens_of_signed_urls_are_left_out() {
    let request = Request::get("/wp_token=1.0.SECRET/a?my_wp_token=1&wp_token=SECRET&b=2");
    let request = request.header("referer", "http://x/?wp_token=SECRET").body(()).unwrap();
    for line in [Format::Combined, Format::Json].map(|format| printed(&request, format)) {
        assert!(line.contains("/wp_token=-/a?my_wp_token=1&wp_token=-&b=2"), "{line}");
        assert!(!line.contains("SECRET"), "{line}");
    }
}

#[tokio::test]
async fn a_reopened_log_leaves_earlier_lines_in_the_old_file() {
    let folder = tempfile::tempdir().unwrap();
    let (path, rotated) = (folder.path().join("new/log"), folder.path().join("log.1"));
    let log = AccessLog::open(Some(&at(&path)), &Registry::new()).unwrap();
    log_one(&log, "/first");
    fs::rename(&path, &rotated).unwrap();
    assert!(log.reopen(Some(&at(folder.path()))).is_err());
    log_one(&log, "/second");
    log.reopen(Some(&at(&path))).unwrap();
    log_one(&log, "/third");
    log.reopen(None).unwrap();
    log_one(&log, "/fourth");
    log.flush().await;
    let targets = |path| -> Vec<String> {
        let text = fs::read_to_string(path).unwrap();
        text.lines().map(|line| line.split(' ').nth(6).unwrap().into()).collect()
    };
    assert_eq!(targets(&rotated), ["/first", "/second"]);
    assert_eq!(targets(&path), ["/third"]);
}

#[tokio::test]
async fn lines_that_a_full_disk_refuses_are_counted() {
    let log = AccessLog::open(Some(&at(Path::new("/dev/full"))), &Registry::new()).unwrap();
    (0..10).for_each(|_| log_one(&log, "/"));
    log.flush().await;
    assert_eq!(log.0.dropped.get(), 10);
}

#[test]
fn a_stuck_reader_costs_lines_and_holds_up_no_request() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pipe");
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert!(AccessLog::open(Some(&at(&path)), &Registry::new()).is_err(), "nobody reads it yet");
    let both_ends = fs::File::options().read(true).write(true).open(&path).unwrap();
    let log = AccessLog::open(Some(&at(&path)), &Registry::new()).unwrap();
    let mut reader = fs::File::open(&path).unwrap();
    drop(both_ends);
    let target = "/x".repeat(10_000);
    (0..2000).for_each(|_| log_one(&log, &target));
    let dropped = log.0.dropped.get() as usize;
    drop(log);
    let mut text = String::new();
    reader.read_to_string(&mut text).unwrap();
    assert!(dropped > 0);
    assert_eq!(text.lines().count() + dropped, 2000);
}
