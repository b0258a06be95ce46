use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// The answer's owners and types, and how it ends. `live.z.` is in the overlay.
fn ask(zone: &Zone, owner: &str, kind: Type) -> String {
    let answer = zone.lookup(&name(owner), kind, |asked| (*asked == name("live")).then_some(()));
    let links = answer.links.iter().map(|link| match link {
        Link::Records(owner, set) => format!("{owner} {}", set.kind()),
        Link::Synthesized { alias, target, .. } => format!("{alias} -> {target}"),
    });
    let end = match answer.end {
        End::Done => None,
        End::NoData => Some("no data".into()),
        End::NoName => Some("no name".into()),
        End::Referral(servers) => Some(format!("ask {}", servers.owner())),
        End::TooLong => Some("too long".into()),
        End::Overlay(()) => Some(format!("overlay {}", answer.name)),
    };
    links.chain(end).collect::<Vec<_>>().join(", ")
}

#[track_caller]
fn answers(lines: &str, cases: &[(&str, Type, &str)]) {
    let zone = zone(lines);
    for &(owner, kind, expected) in cases {
        assert_eq!(ask(&zone, owner, kind), expected, "{owner} {kind}");
    }
}

#[test]
fn a_wildcard_covers_only_names_whose_closest_ancestor_it_is_under() {
    answers(
        "* A 10.0.0.1\nhost.deep TXT x\nsub.*.empty TXT x",
        &[
            ("Any.Thing", Type::A, "Any.Thing.z. A"),
            ("other", Type::MX, "no data"),
            ("host.deep", Type::A, "no data"),
            ("deep", Type::A, "no data"),
            ("other.deep", Type::A, "no name"),
            ("below.*", Type::A, "no name"),
            ("other.empty", Type::A, "no data"),
        ],
    );
}

#[test]
fn aliases_are_followed_within_the_zone_and_loops_end() {
    answers(
        "a CNAME b\nb CNAME c\nc A 10.0.0.1\nout CNAME x.example.\nlost CNAME nowhere\n\
         ping CNAME pong\npong CNAME PING",
        &[
            ("a", Type::A, "a.z. CNAME, b.z. CNAME, c.z. A"),
            ("a", Type::MX, "a.z. CNAME, b.z. CNAME, no data"),
            ("a", Type::CNAME, "a.z. CNAME"),
            ("out", Type::A, "out.z. CNAME"),
            ("lost", Type::A, "lost.z. CNAME, no name"),
            ("ping", Type::A, "ping.z. CNAME, pong.z. CNAME"),
        ],
    );
}

#[test]
fn a_long_chain_is_cut_for_the_resolver_to_go_on_with() {
    let zone = zone("$GENERATE 0-99 c$ CNAME c${1}");
    assert_eq!(ask(&zone, "c0", Type::A).matches("CNAME").count(), 16);
}

#[test]
fn a_dname_moves_what_is_below_it_but_not_its_own_name() {
    let long = ["x".repeat(60).as_str(); 4].join(".");
    answers(
        &format!("old DNAME new\nhost.new A 10.0.0.1\nfar DNAME {long}\nself DNAME a.self"),
        &[
            ("host.old", Type::A, "old.z. DNAME, host.old.z. -> host.new.z., host.new.z. A"),
            ("old", Type::A, "no data"),
            ("a-long-label.far", Type::A, "far.z. DNAME, too long"),
            ("x.self", Type::A, "self.z. DNAME, x.self.z. -> x.a.self.z."),
        ],
    );
}

#[test]
fn a_cut_hides_all_but_its_ds() {
    answers(
        "kid NS ns.kid\nkid DS 1 13 2 AB\nns.kid A 10.0.0.1\nto CNAME x.kid",
        &[
            ("kid", Type::NS, "ask kid.z."),
            ("ns.kid", Type::A, "ask kid.z."),
            ("kid", Type::DS, "kid.z. DS"),
            ("x.kid", Type::DS, "ask kid.z."),
            ("to", Type::A, "to.z. CNAME, ask kid.z."),
        ],
    );
}

#[test]
fn an_overlay_name_exists_for_aliases_and_wildcards() {
    answers(
        "* A 10.0.0.1\nwww CNAME LIVE",
        &[
            ("live", Type::A, "overlay live.z."),
            ("www", Type::A, "www.z. CNAME, overlay LIVE.z."),
            ("x.live", Type::A, "no name"),
        ],
    );
}

#[test]
fn any_gets_one_set() {
    answers("m A 10.0.0.1\nm TXT x", &[("m", Type::ANY, "m.z. A")]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// Resolvers take NXDOMAIN to cover all that is below the name (RFC 8020).
    #[test]
    fn nothing_exists_below_a_name_that_does_not(
        owners in prop::collection::vec("[ab*](\\.[ab*]){0,2}", 0..6),
        parent in "[abc](\\.[abc]){0,2}",
        label in "[abc*]",
    ) {
        let zone = zone(&owners.iter().map(|owner| format!("{owner} TXT x\n")).collect::<String>());
        if ask(&zone, &parent, Type::A) == "no name" {
            prop_assert_eq!(ask(&zone, &format!("{label}.{parent}"), Type::TXT), "no name");
        }
    }
}
