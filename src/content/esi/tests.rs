//! Templates, expanded for one request.

use bytes::Bytes;

use super::*;
use crate::caching::fields;

/// With each include as its URLs in brackets.
fn expand(template: &str, room: usize) -> Option<String> {
    let headers =
        fields(&["cookie: a=1; name=<b>'&", "accept-language: de-CH, en;q=0.5", "x-plan: gold"]);
    let request = Request { host: "h", query: "q=a%2Fb+c&up=..&n=10", headers: &headers };
    let pieces = parse(&Bytes::copy_from_slice(template.as_bytes()))
        .ok()?
        .expand(&mut Expansion { request, room })?;
    let show = |piece| match piece {
        Piece::Text(text) => String::from_utf8_lossy(&text).into(),
        Piece::Include(Include { urls, may_fail }) => {
            format!("[{}{}]", urls.join(" "), if may_fail { "?" } else { "" })
        }
        Piece::Try { attempt, except } => format!("try {} {}", attempt.len(), except.len()),
    };
    Some(pieces.into_iter().map(show).collect())
}

#[test]
fn each_element_gives_what_the_note_says() {
    for (template, expected) in [
        ("a<esi:include src='/f?a&amp;b' alt=\"g\" onerror='continue' />b", "a[/f?a&b g?]b"),
        ("<esi:include src='f'></esi:include><esi:comment text='a > b'/>", "[f]"),
        ("a<esi:remove><esi:include src='f'/></esi:remove>b", "ab"),
        ("<!--esi <p>a-b<esi:include src='f'/>--> -->", " <p>a-b[f] -->"),
        (
            "<!-- <esi:include src='f'/> --> $(HTTP_HOST)",
            "<!-- <esi:include src='f'/> --> $(HTTP_HOST)",
        ),
        (
            "<esi:vars>$(HTTP_COOKIE{name}) $(HTTP_COOKIE{no}|'a b') $(x) $(HTTP_X_PLAN)</esi:vars>",
            "&lt;b&gt;&#39;&amp; a b $(x) gold",
        ),
        (
            "<esi:include src='/$(QUERY_STRING{q})?$(QUERY_STRING)'/>",
            "[/a%2Fb%20c?q=a%2Fb+c&up=..&n=10]",
        ),
        ("<esi:include src='/f/$(QUERY_STRING{up})/x' alt='/safe'/>", "[/safe]"),
        ("<esi:try> <esi:attempt>a</esi:attempt> <esi:except/> </esi:try>", "try 1 0"),
    ] {
        assert_eq!(expand(template, 100).as_deref(), Some(expected), "{template}");
    }
}

#[test]
fn the_first_test_that_holds_chooses() {
    for (test, holds) in [
        ("$(QUERY_STRING{n}) > 9", true),
        ("$(HTTP_HEADER{X-Plan})=='gold' & !($(HTTP_COOKIE{a})!=1)", true),
        ("1==2 | 1==1 &amp;&amp; $(HTTP_ACCEPT_LANGUAGE{de})", true),
        ("$(HTTP_ACCEPT_LANGUAGE{fr}) || $(HTTP_COOKIE{no}) || $(HTTP_COOKIE{no}) < 5", false),
    ] {
        let template = format!(
            "<esi:choose> <esi:when test=\"{test}\">true</esi:when> <esi:otherwise>false</esi:otherwise> </esi:choose>"
        );
        assert_eq!(expand(&template, 0), Some(holds.to_string()), "{test}");
    }
}

#[test]
fn only_cookies_and_fields_make_a_template_personal() {
    let is_personal =
        |name: &str| parse(&format!("<esi:vars>$({name})</esi:vars>").into()).unwrap().is_personal;
    assert_eq!(
        ["QUERY_STRING{a}", "HTTP_HOST", "HTTP_COOKIE{a}", "HTTP_REFERER"].map(is_personal),
        [false, false, true, true]
    );
}

#[test]
fn a_fault_names_its_line_and_bounds_hold() {
    assert_eq!(
        parse(&"\n<esi:include/>".into()).unwrap_err().to_string(),
        "line 2 of an ESI template: <esi:include> needs a `src`"
    );
    assert_eq!(expand(&"<esi:vars>".repeat(100_000), 0), None);
    assert_eq!(
        expand(&format!("<esi:choose><esi:when test='{}1'/></esi:choose>", "(".repeat(100_000)), 0),
        None
    );
    assert_eq!(expand("<esi:vars>$(HTTP_X_PLAN)$(HTTP_X_PLAN)</esi:vars>", 7), None);
}

#[test]
fn no_mix_of_tokens_panics_and_one_without_esi_is_unchanged() {
    let tokens = [
        "<",
        ">",
        "/",
        "esi:",
        "<esi:vars>",
        "</esi:vars>",
        "<esi:choose>",
        "</esi:choose>",
        "<esi:when test='",
        "<esi:include src='",
        "'",
        "<!--",
        "esi",
        "-->",
        "$(",
        "HTTP_A",
        "{",
        "|",
        ")",
        "é",
        "==",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let template: String =
            (0..random.usize(..12)).map(|_| tokens[random.usize(..tokens.len())]).collect();
        let expanded = expand(&template, 100);
        assert!(template.contains("esi") || expanded.as_ref() == Some(&template), "{template}");
    }
}
