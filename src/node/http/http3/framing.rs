//! Bounds the frames of one stream before `h3` sees them, since it buffers a whole frame of any size.
//!
//! `h3` also reads one chunk for each thing that it takes out, so it is given one thing at a time.

use bytes::{Buf, Bytes, BytesMut};

use crate::node::http::handler::MAX_HEAD_BYTES;

const DATA: u64 = 0;
const CONTROL_STREAM: u64 = 0;

/// No I/O.
pub struct Framing {
    state: State,
    /// What has come of a frame's head, or of a frame that is passed on whole.
    held: BytesMut,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    StreamType,
    /// The stream has no frames. `h3` leaves it unread, so flow control bounds it.
    Unframed,
    Head,
    /// With the bytes that are left.
    Data(u64),
    Whole(u64),
    Unknown(u64),
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadFrame {
    #[error("a frame is over {MAX_HEAD_BYTES} bytes")]
    TooLong,
    #[error("the stream ends within a frame")]
    CutShort,
}

impl Framing {
    pub fn of_request() -> Self {
        Self { state: State::Head, held: BytesMut::new() }
    }

    pub fn of_one_way_stream() -> Self {
        Self { state: State::StreamType, ..Self::of_request() }
    }

    /// The next chunk for `h3`. `None` once all of `input` is used.
    pub fn take(&mut self, input: &mut Bytes) -> Result<Option<Bytes>, BadFrame> {
        while !input.is_empty() {
            let mut part = |left: u64| input.split_to(left.min(input.len() as u64) as usize);
            let or_head = |left: u64, state: fn(u64) -> State| {
                if left == 0 { State::Head } else { state(left) }
            };
            let is_complete = match self.state {
                State::Unframed => return Ok(Some(std::mem::take(input))),
                State::Data(left) => {
                    let part = part(left);
                    self.state = or_head(left - part.len() as u64, State::Data);
                    return Ok(Some(part));
                }
                State::Unknown(left) => {
                    self.state = or_head(left - part(left).len() as u64, State::Unknown);
                    false
                }
                State::Whole(left) => {
                    let part = part(left);
                    self.held.extend_from_slice(&part);
                    self.state = or_head(left - part.len() as u64, State::Whole);
                    self.state == State::Head
                }
                State::StreamType => {
                    self.held.extend([input.get_u8()]);
                    let Some(kind) = number(&mut &self.held[..]) else { continue };
                    self.state = if kind == CONTROL_STREAM { State::Head } else { State::Unframed };
                    true
                }
                State::Head => {
                    self.held.extend([input.get_u8()]);
                    let mut head = &self.held[..];
                    let Some((kind, length)) =
                        number(&mut head).and_then(|kind| Some((kind, number(&mut head)?)))
                    else {
                        continue;
                    };
                    match kind {
                        DATA if length > 0 => {
                            self.state = State::Data(length);
                            true
                        }
                        // Those that RFC 9114 defines or forbids.
                        1..=9 | 0xD if length > MAX_HEAD_BYTES as u64 => {
                            return Err(BadFrame::TooLong);
                        }
                        1..=9 | 0xD => {
                            self.state = or_head(length, State::Whole);
                            length == 0
                        }
                        // `h3` would take an empty DATA for the end of the body.
                        _ => {
                            self.state = or_head(length, State::Unknown);
                            self.held.clear();
                            false
                        }
                    }
                }
            };
            if is_complete {
                return Ok(Some(std::mem::take(&mut self.held).freeze()));
            }
        }
        Ok(None)
    }

    pub fn end(&self) -> Result<(), BadFrame> {
        match self.state {
            State::StreamType | State::Unframed => Ok(()),
            State::Head if self.held.is_empty() => Ok(()),
            _ => Err(BadFrame::CutShort),
        }
    }
}

/// A variable-length integer of RFC 9000.
fn number(bytes: &mut &[u8]) -> Option<u64> {
    let first = *bytes.first()?;
    let digits = bytes.split_off(..1 << (first >> 6))?;
    Some(digits[1..].iter().fold((first & 0x3F).into(), |sum, &byte| sum << 8 | u64::from(byte)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn pass(framing: &mut Framing, bytes: &[u8], piece: usize) -> Result<Vec<Bytes>, BadFrame> {
        let mut chunks = Vec::new();
        for mut input in bytes.chunks(piece).map(Bytes::copy_from_slice) {
            while let Some(chunk) = framing.take(&mut input)? {
                chunks.push(chunk);
            }
            assert!(framing.held.len() <= MAX_HEAD_BYTES + 16);
        }
        Ok(chunks)
    }

    #[test]
    fn known_frames_pass_one_at_a_time_and_the_others_vanish() {
        let stream = b"\x21\x02..\x01\x40\x03abc\0\0\0\x02de\x40\x41\0\0\x01f";
        let chunks = pass(&mut Framing::of_request(), stream, 100).unwrap();
        assert_eq!(chunks, [&b"\x01\x40\x03abc"[..], b"\0\x02", b"de", b"\0\x01", b"f"]);
    }

    #[test]
    fn a_huge_frame_is_refused_at_its_head_unless_it_can_be_dropped_or_streamed() {
        let frame = |kind| [&[kind, 0xBF, 0xFF, 0xFF, 0xFF][..], &[0; 200_000]].concat();
        assert_eq!(pass(&mut Framing::of_request(), &frame(1)[..5], 1), Err(BadFrame::TooLong));
        assert_eq!(
            pass(&mut Framing::of_one_way_stream(), &[&[0], &frame(4)[..]].concat(), 9),
            Err(BadFrame::TooLong)
        );
        let mut framing = Framing::of_request();
        assert_eq!(pass(&mut framing, &frame(0x21), 1200), Ok(Vec::new()));
        assert_eq!(framing.end(), Err(BadFrame::CutShort));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn how_a_stream_is_cut_up_changes_nothing(bytes in prop::collection::vec(prop_oneof![9 => 0..12u8, 1 => any::<u8>()], 0..200), piece in 1..20usize) {
            let run = |piece| pass(&mut Framing::of_request(), &bytes, piece).map(|chunks| chunks.concat());
            prop_assert_eq!(run(piece), run(200));
        }
    }
}
