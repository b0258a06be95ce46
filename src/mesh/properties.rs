//! What must hold of any bytes, for the property tests and the fuzz target alike.

use bytes::Bytes;

use super::digest::Digest;
use super::{htcp, icp};

/// Nothing panics, and what is read can be written and read again. Returns whether any parser took it.
pub fn check(bytes: &[u8]) -> bool {
    let icp = icp::Message::read(bytes).inspect(|message| {
        assert_eq!(icp::Message::read(&message.write().unwrap()), Some(*message));
    });
    let htcp = htcp::Message::read(bytes).inspect(|message| {
        assert_eq!(htcp::Message::read(&message.write().unwrap()), Some(*message));
    });
    let digest = Digest::parse(Bytes::copy_from_slice(bytes)).ok().inspect(|digest| {
        let _ = [[0; 16], [255; 16]].map(|key| digest.may_hold(&key));
        assert_eq!(digest.bytes(), bytes);
    });
    icp.is_some() || htcp.is_some() || digest.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mesh::htcp::{Cleared, Dialect, Operation};

    fn sample(rng: &mut fastrand::Rng) -> Vec<u8> {
        let url: String = (0..rng.usize(..40)).map(|_| rng.char('!'..='é')).collect();
        let (url, number, flag) = (&*url, rng.u32(..), rng.bool());
        let operations = [
            Operation::Test { url, wants_response: flag },
            Operation::Clear { url, wants_response: flag },
            Operation::Tested { is_held: flag },
            Operation::Cleared([Cleared::Gone, Cleared::Kept, Cleared::NotHeld][rng.usize(..3)]),
        ];
        match rng.u8(..9) {
            0 => Digest::build(&[rng.u128(..).to_le_bytes()], 5).bytes().to_vec(),
            1..5 => {
                let message =
                    icp::Message { opcode: icp::Opcode::ALL[rng.usize(..6)], number, url };
                let bytes = message.write().unwrap();
                assert_eq!(icp::Message::read(&bytes), Some(message));
                bytes
            }
            _ => {
                let dialect = [Dialect::Current, Dialect::Early][rng.usize(..2)];
                let message =
                    htcp::Message { dialect, id: number, operation: operations[rng.usize(..4)] };
                let bytes = message.write().unwrap();
                assert_eq!(htcp::Message::read(&bytes), Some(message));
                bytes
            }
        }
    }

    #[test]
    fn a_message_comes_back_whole_a_cut_one_is_dropped_and_a_damaged_one_does_no_harm() {
        let mut rng = fastrand::Rng::with_seed(15);
        for _ in 0..20_000 {
            let mut bytes = sample(&mut rng);
            assert!(check(&bytes));
            assert!(!check(&bytes[..rng.usize(..bytes.len())]));
            for _ in 0..3 {
                let at = rng.usize(..bytes.len().min(48));
                bytes[at] = rng.u8(..);
                check(&bytes);
            }
        }
    }

    #[test]
    fn a_purge_in_the_form_of_mediawiki_is_read() {
        let datagram = b"\0\x2e\0\0\0\x28\x04\0\0\0\0\x07\0\0\0\x04HEAD\0\x0ahttp://w/A\0\x08HTTP/1.0\0\0\0\x02";
        let operation = Operation::Clear { url: "http://w/A", wants_response: false };
        assert_eq!(
            htcp::Message::read(datagram),
            Some(htcp::Message { dialect: Dialect::Early, id: 7, operation })
        );
    }
}
