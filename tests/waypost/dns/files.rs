//! What providers export, and what people paste.

use super::*;

#[tokio::test]
async fn what_cannot_be_meant_draws_a_warning_or_says_what_to_write() {
    for (records, is_served, expected) in [
        ("www 1 A 10.0.0.1", true, "means automatic"),
        ("www CNAME lb.example.com", true, "`lb.example.com.` add the final dot"),
        ("* A 10.0.0.1\n@ MX 1 mx.example.net", true, "`mx.example.net.` add the final dot"),
        ("www CNAME 192.0.2.1.", true, "an address or a URL"),
        ("t TXT v=DMARC1; p=reject", true, "ends at its `;`"),
        ("t TXT v=spf1 mx -all", true, "loses its spaces"),
        ("w A 10.0.0.1 ; AWS routing=\"WEIGHTED\" weight=0", true, "routing policy"),
        ("www 60 AWS ALIAS A lb.example.net. Z0 false", false, "write a CNAME"),
        ("cdn.test SOA ns1 h 1 2 3 4 5", false, "lacks the final dot"),
    ] {
        let checked = fleet_with_zone(records).command(&["check"]).await;
        assert!(
            checked.stderr.contains(expected) && (checked.code == Some(0)) == is_served,
            "{records}: {checked:?}"
        );
    }
    let clean = fleet_with_zone(
        "t TXT \"a b\"; note\nu TXT word ; note\nw CNAME a1.static\nm MX 0 .\nx CNAME lb.example.com.",
    );
    assert_eq!(clean.command(&["check"]).await.stderr, "");
}

#[tokio::test]
async fn a_country_that_does_not_exist_is_refused_with_the_likely_fix() {
    for (code, fix) in [("EU", "continents = [\"EU\"]"), ("SW", "\"SE\"")] {
        let checked = Cdn::new()
            .router("ns1", "")
            .region("eu", &format!("countries = ['{code}']"))
            .command(&["check"])
            .await;
        assert!(checked.code == Some(1) && checked.stderr.contains(fix), "{checked:?}");
    }
}
