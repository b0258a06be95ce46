//! Server cookies (RFC 7873), in the form that any server with the key can check (RFC 9018).

use std::hash::Hasher;
use std::net::IpAddr;

use siphasher::sip::SipHasher24;

const VERSION: [u8; 4] = [1, 0, 0, 0];
/// In seconds.
const LIFETIME: i32 = 3600;
const RENEW_AFTER: i32 = 1800;
/// How far ahead of ours another router's clock may be.
const CLOCK_SKEW: i32 = 300;

/// The option in a query.
#[derive(Clone, Copy)]
pub struct Cookie<'p> {
    client: &'p [u8; 8],
    server: &'p [u8],
}

impl<'p> Cookie<'p> {
    pub fn read(option: &'p [u8]) -> Option<Self> {
        let (client, server) = option.split_first_chunk()?;
        matches!(server.len(), 0 | 8..=32).then_some(Self { client, server })
    }

    pub fn has_server_part(&self) -> bool {
        !self.server.is_empty()
    }
}

/// The option for the reply.
pub struct Checked {
    pub option: [u8; 24],
    /// The client has had a reply at this address, so the address is not forged.
    pub was_valid: bool,
}

pub struct CookieKey(pub [u8; 16]);

impl CookieKey {
    /// `now` is Unix time, which wraps as a serial number does.
    pub fn check(&self, cookie: Cookie<'_>, client: IpAddr, now: u32) -> Checked {
        let valid = || {
            let issued = u32::from_be_bytes(*cookie.server.get(4..)?.first_chunk()?);
            let age = now.wrapping_sub(issued) as i32;
            let option = self.issue(cookie.client, client, issued);
            let offered = u128::from_ne_bytes(cookie.server.try_into().ok()?);
            // As one number, so that the time taken does not tell how many bytes were right.
            let genuine = offered ^ u128::from_ne_bytes(*option.last_chunk()?) == 0;
            (genuine && (-CLOCK_SKEW..=LIFETIME).contains(&age)).then_some((option, age))
        };
        match valid() {
            Some((option, ..RENEW_AFTER)) => Checked { option, was_valid: true },
            old => {
                Checked { option: self.issue(cookie.client, client, now), was_valid: old.is_some() }
            }
        }
    }

    fn issue(&self, client_cookie: &[u8; 8], client: IpAddr, time: u32) -> [u8; 24] {
        let mut option = [0; 24];
        option[..8].copy_from_slice(client_cookie);
        option[8..12].copy_from_slice(&VERSION);
        option[12..16].copy_from_slice(&time.to_be_bytes());
        let mut hasher = SipHasher24::new_with_key(&self.0);
        hasher.write(&option[..16]);
        match client {
            IpAddr::V4(address) => hasher.write(&address.octets()),
            IpAddr::V6(address) => hasher.write(&address.octets()),
        }
        option[16..].copy_from_slice(&hasher.finish().to_le_bytes());
        option
    }
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    fn check(option: &[u8], client: &str, now: u32) -> Checked {
        let key = CookieKey(0xe5e973e5a6b2a43f48e7dc849e37bfcf_u128.to_be_bytes());
        key.check(Cookie::read(option).unwrap(), client.parse().unwrap(), now)
    }

    #[test]
    fn the_cookie_is_that_of_the_example_in_rfc_9018() {
        let first = check(&0x2464c4abcf10c957_u64.to_be_bytes(), "198.51.100.100", 1_559_731_985);
        let expected = "2464c4abcf10c957010000005cf79f111f8130c3eee29480";
        assert_eq!((HEXLOWER.encode(&first.option).as_str(), first.was_valid), (expected, false));
    }

    #[test]
    fn a_cookie_holds_for_one_address_and_an_hour_and_is_renewed_half_way() {
        let start = u32::MAX - 1000;
        let issued = check(b"client-1", "10.0.0.1", start).option;
        for (later, valid, renewed) in [
            (-301, false, true),
            (-300, true, false),
            (1799, true, false),
            (3600, true, true),
            (3601, false, true),
        ] {
            let checked = check(&issued, "10.0.0.1", start.wrapping_add_signed(later));
            assert_eq!((checked.was_valid, checked.option != issued), (valid, renewed), "{later}");
        }
        assert!(!check(&issued, "10.0.0.2", start).was_valid);
    }
}
