//! A company's own names, in its own zones.

use super::*;
use crate::support::dns::{Question, RecordType, ResponseCode};

#[tokio::test]
async fn hostnames_are_steered_in_place_in_any_zone_and_the_rest_stays_as_the_file_has_it() {
    let mut cdn = fleet();
    cdn.replace("name = \"static\"", "name = \"static\"\ndns_ttl = 7\nhostnames = ['test', 'a.b.test', 'old.test', 'cdn.test', 'bare.example']");
    cdn.tables(
        "[[extra_zone]]\nname = 'test'\nfile = 'company'\n[[extra_zone]]\nname = 'bare.example'",
    );
    cdn.write("company", "$TTL 1h\n@ SOA ns1.cdn h 1 2 3 4 5\n@ NS ns1.cdn\n@ MX 1 mail\nmail A 10.0.0.1\nold A 10.0.0.2\nwww CNAME @\nimg CNAME static.cdn\n");
    start(&mut cdn).await;
    let ask =
        async |name, kind| cdn.ask("ns1", &Question::new(name, kind).subnet("10.0.5.0/24")).await;
    for name in ["test.", "A.b.Test.", "www.test.", "@", "bare.example."] {
        let answer = ask(name, RecordType::A).await;
        assert_eq!(
            (edges(&cdn, &answer), answer.answers.last().unwrap().ttl),
            (vec!["us1", "us2"], 7),
            "{name}"
        );
    }
    for (name, kind, shape) in [
        ("test.", RecordType::MX, "MX||A"),
        ("@", RecordType::SOA, "SOA||"),
        ("b.test.", RecordType::A, "|SOA|"),
        ("old.test.", RecordType::A, "A||"),
        ("img.test.", RecordType::A, "CNAME|NS|"),
        ("bare.example.", RecordType::NS, "NS||"),
    ] {
        let answer = ask(name, kind).await;
        assert_eq!((answer.code(), &*answer.shape()), (ResponseCode::NoError, shape), "{name}");
    }
    assert_eq!(ask("example.", RecordType::A).await.code(), ResponseCode::Refused);
    assert!(cdn.command(&["check"]).await.stderr.contains("company:6: old.test is in `hostnames`"));
}

#[tokio::test]
async fn a_query_can_be_logged_and_edges_behind_one_address_give_one_record() {
    let mut cdn = Cdn::new();
    cdn.tables("[dns]\nquery_log = true")
        .router("ns1", "")
        .region("eu", "")
        .service("static", ORIGIN, "");
    for edge in ["a", "b"] {
        cdn.edge(edge, "eu", &format!("{ALWAYS_UP}\naddresses = ['127.0.0.9']"));
    }
    start(&mut cdn).await;
    assert_eq!(
        cdn.ask("ns1", &Question::a("static").subnet("11.2.3.0/24")).await.addresses().len(),
        1
    );
    let parts = [
        "resolver=127.0.0.1",
        "subnet=11.2.3.0",
        "region=\"eu\"",
        "static.cdn.test.",
        "answer=\"127.0.0.9\"",
    ];
    assert!(
        cdn.log("ns1").lines().any(|line| parts.iter().all(|part| line.contains(part))),
        "{}",
        cdn.log("ns1")
    );
}
