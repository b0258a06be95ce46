//! The EDNS Client Subnet option (RFC 7871).

use std::net::IpAddr;

/// A well-formed option.
#[derive(Clone, Copy)]
pub struct Subnet<'p> {
    /// As sent, because a resolver drops a reply that does not echo it.
    pub option: &'p [u8],
    /// `None` when the client asked that nothing of its address be used.
    pub address: Option<IpAddr>,
}

impl<'p> Subnet<'p> {
    /// Where the scope's length stands in the option.
    pub const SCOPE_AT: usize = 3;

    pub fn read(option: &'p [u8]) -> Option<Self> {
        let &[0, family, bits, 0, ref prefix @ ..] = option else { return None };
        let spare_bits = (1 << ((8 - bits % 8) % 8)) - 1;
        let has_stray_bits = prefix.last().is_some_and(|last| last & spare_bits != 0);
        if prefix.len() != usize::from(bits.div_ceil(8)) || has_stray_bits {
            return None;
        }
        let address = match (family, bits) {
            // Family 0 is how some versions of dig write `+subnet=0`.
            (0..=2, 0) => None,
            (1, ..=32) => Some(padded::<4>(prefix).into()),
            (2, ..=128) => Some(padded::<16>(prefix).into()),
            _ => return None,
        };
        Some(Self { option, address })
    }
}

fn padded<const N: usize>(prefix: &[u8]) -> [u8; N] {
    std::array::from_fn(|at| prefix.get(at).copied().unwrap_or(0))
}
