use std::fs;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn ttl(zone: &Zone, owner: &str) -> u32 {
    zone.get(&name(owner), Type::A).unwrap().ttl()
}

fn owners(zone: &Zone, kind: Type) -> Vec<String> {
    zone.sets().filter(|set| set.kind() == kind).map(|set| set.owner().to_string()).collect()
}

#[test]
fn a_ttl_comes_from_the_record_or_the_directive_or_the_soa() {
    let zone =
        zone("a 1h30M IN A 10.0.0.1\nb A 10.0.0.1\n$ttl 1w\nc in 5 a 10.0.0.1\nd A 10.0.0.1");
    assert_eq!(["a", "b", "c", "d"].map(|owner| ttl(&zone, owner)), [5400, 300, 5, 604_800]);
    let old = parse("@ SOA ns h 1 2 3 4 77\n NS ns\na A 10.0.0.1").unwrap();
    assert_eq!(ttl(&old, "a"), 77);
    let inherited = parse("@ 9 SOA ns h 1 2 3 4 77\n NS ns\na A 10.0.0.1").unwrap();
    assert_eq!((ttl(&inherited, "a"), inherited.negative_ttl()), (9, 9));
}

#[test]
fn a_set_has_one_ttl_and_no_repeats() {
    let zone = zone("a 10 A 10.0.0.1\n 20 A 10.0.0.2\nA 30 A 10.0.0.1\nm MX 1 x\nm MX 1 X");
    let size = |owner, kind| zone.get(&name(owner), kind).unwrap().data().count();
    assert_eq!((ttl(&zone, "a"), size("a", Type::A), size("m", Type::MX)), (10, 2, 1));
}

#[test]
fn generate_counts_with_offsets_widths_and_bases() {
    let zone = zone("$GENERATE 10-14/4 h${-9,3}-${0,0,x}.${16,3,n} A 10.0.0.$");
    assert_eq!(owners(&zone, Type::A), ["h001-a.a.1.z.", "h005-e.e.1.z."]);
}

#[test]
fn an_included_file_has_its_own_origin_and_its_own_lines() {
    let folder = tempfile::tempdir().unwrap();
    let (main, part) = (folder.path().join("main"), folder.path().join("a part"));
    fs::write(&main, format!("{HEAD}$INCLUDE \"a part\" lab\nafter A 10.0.0.2")).unwrap();
    fs::write(&part, "\u{feff}box A 10.0.0.1\r\n$ORIGIN other.z.\r\n").unwrap();
    let read = || Builder::read(&main, &name("@")).and_then(Builder::finish);
    assert_eq!(owners(&read().unwrap(), Type::A), ["box.lab.z.", "after.z."]);

    fs::write(&part, "\nbox A nonsense").unwrap();
    assert!(read().unwrap_err().to_string().contains("a part:2: "));
    fs::write(&part, "$INCLUDE \"a part\"").unwrap();
    assert!(read().unwrap_err().to_string().contains("include itself"));
}

#[test]
fn an_error_gives_the_file_the_line_and_the_cause() {
    for (lines, line, cause) in [
        ("a A 10.0.0.256", 1, "`10.0.0.256` is not an IPv4 address"),
        ("a CNAME b\n\na TXT x", 3, "CNAME beside other data (TXT)"),
        ("@ CNAME b", 1, "CNAME beside other data"),
        ("a CNAME b\na CNAME c", 2, "more than one CNAME"),
        ("a.example. A 10.0.0.1", 1, "outside the zone"),
        ("a SOA ns h 1 2 3 4 5", 1, "only at the top"),
        ("a TXT ( x\n y\nb A 10.0.0.1", 1, "never closed"),
        ("a TXT \"x\nb A 10.0.0.1", 1, "not closed"),
        ("a TXT ( x\n y )\n b A 10.0.0.1", 3, "remove the blank"),
        ("a MX mail", 1, "`mail` is not a number"),
        ("a A 10.0.0.1 # note", 1, "one field too many"),
        ("a..b A 10.0.0.1", 1, "empty label"),
        ("a 4294967295 A 10.0.0.1", 1, "not a TTL"),
        ("a CH A 10.0.0.1", 1, "use IN"),
        ("a A \\# 3 0A0000", 1, "not valid for the type"),
        ("a TXT “x”", 1, "curly quote"),
        ("$GENERATE 5-1 a$ A 10.0.0.$", 1, "not a range"),
        ("$GENERATE 1-5000 a A 10.0.${0,0,d}.1", 1, "`10.0.256.1`"),
        ("$GENERATE 1-5000 a AAAA ::$", 1, "more AAAA data"),
        ("$GENERATE 0-4000000000 a$ TXT x", 1, "narrow it"),
        ("$INCLUDE missing", 1, "cannot include"),
    ] {
        let error = parse(format!("{HEAD}{lines}")).unwrap_err().to_string();
        assert!(error.starts_with(&format!("db:{}: ", line + 3)), "{error}");
        assert!(error.contains(cause), "{error}");
    }
    assert!(parse("").unwrap_err().to_string().starts_with("db: z. has no SOA"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        ..Default::default()
    })]

    #[test]
    fn mangled_text_is_read_or_refused_without_a_panic(
        (record, _) in prop::sample::select(record_data::SAMPLES),
        edits in prop::collection::vec(
            (any::<prop::sample::Index>(), 0..3_usize, "[ ()\";\\\\$@.*=,{}#0-9a-z\n\u{e9}-]{0,2}"),
            1..4,
        ),
    ) {
        let mut text = format!("a {record}\n$GENERATE 1-2 g${{1,2,n}} CNAME a$\n").into_bytes();
        for (at, removed, inserted) in edits {
            let at = at.index(text.len());
            text.splice(at..text.len().min(at + removed), inserted.bytes());
        }
        match parse([HEAD.as_bytes(), &text].concat()) {
            Ok(zone) => prop_assert!(zone.sets().all(|set| set.owner().is_within(zone.origin()))),
            Err(error) => prop_assert!(error.line > 0, "{}", error),
        }
    }
}
