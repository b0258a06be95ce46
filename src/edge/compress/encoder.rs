//! The three codings behind one interface. Every call takes CPU time, and belongs off the I/O threads.

use std::io::{self, Write};

use bytes::Bytes;

use crate::caching::compression::Coding;

/// 2 MiB. Browsers refuse a zstd window above 8 MiB.
const WINDOW_BITS: u32 = 21;

pub enum Encoder {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
}

/// How hard to try.
#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    ForOne,
    /// The result serves many, but the first of them are waiting.
    ForAll,
}

impl Encoder {
    pub fn new(coding: Coding, effort: Effort) -> io::Result<Self> {
        let level = |for_one, for_all| if effort == Effort::ForOne { for_one } else { for_all };
        Ok(match coding {
            Coding::Gzip => Self::Gzip(flate2::write::GzEncoder::new(
                Vec::new(),
                flate2::Compression::new(level(4, 6)),
            )),
            Coding::Brotli => Self::Brotli(
                brotli::CompressorWriter::new(Vec::new(), 16 << 10, level(4, 6), WINDOW_BITS)
                    .into(),
            ),
            Coding::Zstd => {
                let mut encoder = zstd::Encoder::new(Vec::new(), level(3, 7) as i32)?;
                encoder.window_log(WINDOW_BITS)?;
                Self::Zstd(encoder)
            }
        })
    }

    /// Returns all that a client needs to decode `input`.
    pub fn flush(&mut self, input: &[Bytes]) -> io::Result<Bytes> {
        self.write(input)?.flush()?;
        let output = match self {
            Self::Gzip(encoder) => encoder.get_mut(),
            Self::Brotli(encoder) => encoder.get_mut(),
            Self::Zstd(encoder) => encoder.get_mut(),
        };
        Ok(std::mem::take(output).into())
    }

    pub fn finish(mut self, input: &[Bytes]) -> io::Result<Bytes> {
        self.write(input)?;
        Ok(match self {
            Self::Gzip(encoder) => encoder.finish()?,
            Self::Brotli(encoder) => encoder.into_inner(),
            Self::Zstd(encoder) => encoder.finish()?,
        }
        .into())
    }

    fn write(&mut self, input: &[Bytes]) -> io::Result<&mut dyn Write> {
        let writer: &mut dyn Write = match self {
            Self::Gzip(encoder) => encoder,
            Self::Brotli(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
        };
        input.iter().try_for_each(|chunk| writer.write_all(chunk))?;
        Ok(writer)
    }
}
