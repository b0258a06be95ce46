use super::fetch;
use crate::support::{Cdn, Origin};

/// Writes `<file>.pem` and `<file>.key`, and returns the certificate.
fn certificate(cdn: &Cdn, file: &str, name: &str) -> String {
    let made = rcgen::generate_simple_self_signed([name.into()]).unwrap();
    cdn.write(&format!("{file}.key"), made.signing_key.serialize_pem());
    cdn.write(&format!("{file}.pem"), made.cert.pem());
    made.cert.pem()
}

fn cdn(origin: &Origin) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.tables(r#"[tls]
        certificates = [{ cert = "web.pem", key = "web.key" }, { cert = "www.pem", key = "www.key" }]"#);
    cdn.router("ns1", "").region("eu", "").edge("e1", "eu", "");
    cdn.service("web", &origin.url(), "hostnames = [\"www.example.com\"]");
    cdn
}

#[tokio::test]
async fn the_redirect_stays_on_https_and_each_name_gets_its_certificate() {
    let origin = Origin::echo().await;
    let mut cdn = cdn(&origin);
    let (web, www) =
        (certificate(&cdn, "web", "*.web.cdn.test"), certificate(&cdn, "www", "www.example.com"));
    cdn.start_all().await;
    let (router, edge) = (cdn.address("ns1", Cdn::HTTPS), cdn.address("e1", Cdn::HTTPS));

    let location =
        fetch(router, "https://go.web.cdn.test/a?b", &web).await.unwrap().header("location");
    assert_eq!(location, format!("https://e1.web.cdn.test:{}/a?b", Cdn::HTTPS));
    assert_eq!(fetch(edge, &location, &web).await.unwrap().text(), "/a?b");
    assert_eq!(fetch(edge, "https://www.example.com/a?b", &www).await.unwrap().text(), "/a?b");
    assert_eq!(origin.count("/a?b"), 1);
    let expiry = "waypost_certificate_expiry_timestamp_seconds";
    assert!(cdn.metrics("e1").await.sum(expiry, &[("name", "www.example.com")]) > 2e9);
}

#[tokio::test]
async fn check_names_the_hosts_that_no_certificate_covers() {
    let cdn = cdn(&Origin::echo().await);
    certificate(&cdn, "web", "*.cdn.test");
    certificate(&cdn, "www", "www.example.com");
    let warnings = cdn.command(&["check"]).await.stderr;
    assert!(warnings.contains("no certificate covers *.web.cdn.test, so"), "{warnings}");
}

#[tokio::test]
async fn a_reload_takes_a_new_certificate_but_not_one_with_the_wrong_key() {
    let origin = Origin::echo().await;
    let mut cdn = cdn(&origin);
    let old = certificate(&cdn, "web", "*.web.cdn.test");
    certificate(&cdn, "www", "www.example.com");
    cdn.start_all().await;
    let works = async |root| {
        fetch(cdn.address("e1", Cdn::HTTPS), "https://e1.web.cdn.test/", root).await.is_ok()
    };

    let new = certificate(&cdn, "web", "*.web.cdn.test");
    assert!(cdn.reload("e1").await);
    assert!(works(&new).await && !works(&old).await);

    cdn.write("web.pem", &old);
    assert!(!cdn.reload("e1").await);
    assert!(works(&new).await);
    assert!(cdn.log("e1").contains("the key does not belong"));
}
