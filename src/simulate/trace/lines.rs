//! The lines of a file of any length, compressed or not, in any encoding that `text` reads.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::rc::Rc;

use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;

use crate::text;

/// Longer lines are cut, and count as unreadable.
pub const MAX_LINE: usize = 1 << 16;
const CHUNK: u64 = 1 << 16;
/// Kibibytes. `xz -9` needs a sixteenth of it.
const MAX_XZ_MEMORY: u32 = 1 << 20;
const UTF8_MARK: &[u8] = b"\xEF\xBB\xBF";

pub struct Lines {
    source: Box<dyn Read>,
    /// The byte-order mark of the file's encoding, once that is known.
    mark: Option<&'static [u8]>,
    /// The end of the last chunk, if the next one may change its meaning.
    held: Vec<u8>,
    chunk: Cursor<Vec<u8>>,
    line: Vec<u8>,
    pub number: u64,
    consumed: Rc<Cell<u64>>,
    length: u64,
}

struct Counting(File, Rc<Cell<u64>>);

impl Lines {
    pub fn open(path: &Path) -> io::Result<Self> {
        let (file, consumed) = (File::open(path)?, Rc::default());
        let length = file.metadata()?.len();
        let mut file = BufReader::new(Counting(file, Rc::clone(&consumed)));
        let source: Box<dyn Read> = match file.fill_buf()? {
            [0x1F, 0x8B, ..] => Box::new(MultiGzDecoder::new(file)),
            [0xFD, b'7', b'z', b'X', b'Z', ..] => {
                Box::new(XzReader::new_mem_limit(file, true, MAX_XZ_MEMORY))
            }
            [0x28, 0xB5, 0x2F, 0xFD, ..]
            | [b'B', b'Z', b'h', _, b'1', ..]
            | [b'P', b'K', 3, 4, ..] => {
                let problem = "only gzip and xz are unpacked; unpack it into `--trace -`";
                return Err(io::Error::other(problem));
            }
            _ => Box::new(file),
        };
        let (held, chunk, line) = Default::default();
        Ok(Self { source, mark: None, held, chunk, line, number: 0, consumed, length })
    }

    /// Moves to the next line that is not blank. False at the end.
    pub fn advance(&mut self) -> io::Result<bool> {
        loop {
            self.line.clear();
            while self.chunk.read_until(b'\n', &mut self.line)? > 0 || self.refill()? {
                let whole = self.line.last() == Some(&b'\n');
                self.line.truncate(MAX_LINE);
                if whole {
                    break;
                }
            }
            if self.line.is_empty() {
                return Ok(false);
            }
            self.number += 1;
            if !self.line().is_empty() {
                return Ok(true);
            }
        }
    }

    /// Without the spaces around it.
    pub fn line(&self) -> &[u8] {
        self.line.trim_ascii()
    }

    pub fn done(&self) -> f64 {
        self.consumed.get() as f64 / self.length.max(1) as f64
    }

    /// Gives each chunk the file's byte-order mark, so that `text` reads it as a file of its own.
    fn refill(&mut self) -> io::Result<bool> {
        let mut bytes = std::mem::take(&mut self.held);
        let more = self.source.by_ref().take(CHUNK).read_to_end(&mut bytes)? as u64 == CHUNK;
        let mark = *self.mark.get_or_insert_with(|| {
            let mark: &[u8] = match bytes[..] {
                [0xFF, 0xFE, ..] | [1..=0xFF, 0, ..] => b"\xFF\xFE",
                [0xFE, 0xFF, ..] | [0, 1..=0xFF, ..] => b"\xFE\xFF",
                _ => UTF8_MARK,
            };
            bytes.drain(..if bytes.starts_with(mark) { mark.len() } else { 0 });
            mark
        });
        // Half of a CRLF, or of a surrogate pair.
        let unfinished = match (mark, &bytes[..]) {
            (UTF8_MARK, [.., b'\r']) => 1,
            ([0xFF, _], [.., b'\r', 0] | [.., _, 0xD8..=0xDB]) => 2,
            ([0xFE, _], [.., 0, b'\r'] | [.., 0xD8..=0xDB, _]) => 2,
            _ => 0,
        };
        if more {
            self.held = bytes.split_off(bytes.len() - unfinished);
        }
        let text = text::normalize([mark, &bytes].concat()).map_err(io::Error::other)?;
        self.chunk = Cursor::new(text);
        Ok(!bytes.is_empty())
    }
}

impl Read for Counting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.update(|sum| sum + read as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_split_neither_a_character_nor_a_line_end() {
        // An odd length puts every part of the line at the end of some chunk.
        let text = "a\u{1F600}\r\n".repeat(100_000);
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        for saved in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, saved).unwrap();
            let mut lines = Lines::open(file.path()).unwrap();
            while lines.advance().unwrap() {
                assert_eq!(lines.line(), "a\u{1F600}".as_bytes());
            }
            assert_eq!((lines.number, lines.done()), (100_000, 1.0));
        }
    }
}
