//! Records that are valid, and are unlikely to be what was meant.

use super::served::Served;
use crate::zone::{End, Name, RecordSet, Type};

pub fn doubt(served: &Served, set: RecordSet<'_>, is_signed: bool) -> Option<String> {
    let (origin, owner, kind) = (served.zone.origin(), set.owner(), set.kind());
    let doubled = origin.moved(&Name::ROOT, origin).filter(|doubled| doubled != origin);
    let names = || set.targets().chain([owner.clone()]);
    if let Some(name) = doubled.and_then(|doubled| names().find(|name| name.is_within(&doubled))) {
        return Some(format!("{name} has the zone's name twice; is a final dot missing?"));
    }
    let is_foreign = |name: &Name| !name.labels().all(<[u8]>::is_ascii);
    // Service discovery (RFC 6763) is the one use of DNS with names in UTF-8.
    if !matches!(kind, Type::PTR | Type::SRV | Type::TXT)
        && let Some(name) = names().find(is_foreign)
    {
        return Some(format!(
            "{name} is not ASCII, so no client will ask for it; write its xn-- form, or \
                 remove the invisible character"
        ));
    }
    if set.ttl() == 1 {
        return Some(format!(
            "the {kind} record of {owner} has a TTL of 1 second, which in Cloudflare's exports means automatic; write 300"
        ));
    }
    if let Some(doubt) = set
        .targets()
        .filter(|_| kind != Type::DNAME && (kind != Type::NS || owner != *origin))
        .find_map(|target| lost_target(served, set, &target))
    {
        return Some(doubt);
    }
    if kind == Type::DNSKEY && owner == *origin && is_signed {
        return Some("the zone has a DNSKEY, but the routers serve their own; remove it, and the file's RRSIG and NSEC records".into());
    }
    if kind == Type::DNSKEY && owner == *origin {
        let advice = "answers carry no signatures; set `dnssec` in [dns], or remove the zone's DS record from its parent";
        return Some(format!("the zone has a DNSKEY, but {advice}"));
    }
    let hides = |ancestor: Name| {
        let is_glue = matches!(kind, Type::A | Type::AAAA);
        let at_cut =
            ancestor == owner && matches!(kind, Type::NS | Type::DS | Type::NSEC | Type::RRSIG);
        let cut = served.zone.get(&ancestor, Type::NS);
        let cut = cut.filter(|_| ancestor != *origin && !is_glue && !at_cut);
        cut.or_else(|| served.zone.get(&ancestor, Type::DNAME).filter(|_| ancestor != owner))
    };
    let ancestors = owner.suffixes().take_while(|name| name.len() >= origin.wire().len());
    let cover = ancestors.filter_map(Name::from_wire).find_map(hides)?;
    Some(format!(
        "the {kind} record of {owner} is never served, because the {} of {} hides it; remove one",
        cover.kind(),
        cover.owner()
    ))
}

fn lost_target(served: &Served, set: RecordSet<'_>, target: &Name) -> Option<String> {
    let (origin, kind) = (served.zone.origin(), set.kind());
    let written = target.moved(origin, &Name::ROOT).unwrap_or_else(|| target.clone());
    let (text, last) = (written.to_string(), written.labels().last()?);
    if text.contains(['/', ':']) || text.trim_end_matches('.').parse::<std::net::Ipv4Addr>().is_ok()
    {
        return Some(format!(
            "a {kind} record leads to a name, and {text} is an address or a URL; write the name, or an A record"
        ));
    }
    let is_like_a_domain = written.labels().count() > 1
        && (last.len() == 2 || [&b"com"[..], b"net", b"org"].contains(&last));
    let is_lost = || match served.lookup(target, Type::CNAME).end {
        End::NoName => true,
        End::Referral(_) => false,
        _ => is_like_a_domain && !served.lists(&target.to_lowercase()),
    };
    (target.is_within(origin) && is_lost()).then(|| {
        format!("this {kind} record leads to {target}, which is not in the zone; add that name, or if you meant `{text}` add the final dot")
    })
}
