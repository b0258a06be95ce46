//! Compact denial of existence (RFC 9824): one NSEC, at the name that was asked for.

use crate::zone::{Name, Type};

/// The data of the NSEC at `owner`, which is in lower case.
pub fn nsec(owner: &Name, origin: &Name, mut types: Vec<Type>) -> Vec<u8> {
    // Names below a cut are the child's, and those below a DNAME are none of the zone's.
    let ends_here = (types.contains(&Type::NS) && owner != origin) || types.contains(&Type::DNAME);
    let next = owner.child(&[0]).filter(|_| !ends_here).unwrap_or_else(|| after(owner, origin));
    types.extend([Type::RRSIG, Type::NSEC]);
    types.sort_unstable();
    let mut data = next.wire().to_vec();
    for window in types.chunk_by(|a, b| a.0 >> 8 == b.0 >> 8) {
        let mut bits = vec![0; usize::from(window[window.len() - 1].0 as u8) / 8 + 1];
        window.iter().for_each(|kind| bits[usize::from(kind.0 as u8) / 8] |= 0x80 >> (kind.0 % 8));
        data.extend([(window[0].0 >> 8) as u8, bits.len() as u8].into_iter().chain(bits));
    }
    data
}

/// The first name after `name` and all below it (RFC 4471).
fn after(name: &Name, origin: &Name) -> Name {
    let within = name.suffixes().take_while(|suffix| suffix.len() > origin.wire().len());
    let sibling = |suffix: &[u8]| {
        let (label, parent) = suffix[1..].split_at(suffix[0].into());
        let (parent, last) =
            (Name::from_wire(parent)?, label.iter().rposition(|&byte| byte != 0xFF));
        let raised = |last: usize| {
            parent.child(
                &[&label[..last], &[if label[last] == b'@' { b'[' } else { label[last] + 1 }]]
                    .concat(),
            )
        };
        parent.child(&[label, &[0]].concat()).or_else(|| raised(last?))
    };
    within.into_iter().find_map(sibling).unwrap_or_else(|| origin.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name {
        Name::parse(text.as_bytes(), &Name::ROOT).unwrap()
    }

    #[test]
    fn an_nsec_covers_no_name_but_its_own() {
        let next = |owner: &str, types: &[Type]| {
            Name::from_wire(&nsec(&name(owner), &name("z"), types.into())).unwrap()
        };
        assert_eq!(next("a.z", &[Type::A]), name("\\000.a.z"));
        assert_eq!(next("z", &[Type::NS]), name("\\000.z"));
        assert_eq!(next("sub.z", &[Type::NS]), name("sub\\000.z"));
        let rest = format!("{0}.{0}.{0}.{1}.z", "x".repeat(63), "x".repeat(57));
        assert_eq!(next(&format!("a.{rest}"), &[]), name(&format!("b.{rest}")));
    }

    #[test]
    fn the_bitmap_has_a_window_for_each_256_types() {
        let data = nsec(&name("z"), &name("z"), vec![Type::CAA, Type::A]);
        assert_eq!(data[5..], [0, 6, 0x40, 0, 0, 0, 0, 3, 1, 1, 0x40]);
    }
}
