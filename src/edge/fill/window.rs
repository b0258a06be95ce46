//! The latest bytes of a fill.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::caching::range::{SLICE, slice_start};

/// Whole slices kept behind the one that is arriving. A fill starts no slice more than one ahead of
/// its fastest reader, so that reader never needs the store.
const KEPT_SLICES: u64 = 2;

pub struct Window {
    /// Each with its offset. They adjoin, and none crosses the border of a slice.
    chunks: VecDeque<(u64, Bytes)>,
    end: u64,
}

impl Window {
    pub fn at(offset: u64) -> Self {
        Self { chunks: VecDeque::new(), end: offset }
    }

    pub fn start(&self) -> u64 {
        self.chunks.front().map_or(self.end, |(offset, _)| *offset)
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    /// The bytes from `offset` to the end of the chunk that holds it.
    pub fn read(&self, offset: u64) -> Option<Bytes> {
        let index = self.chunks.partition_point(|(start, _)| *start <= offset).checked_sub(1)?;
        let (start, chunk) = &self.chunks[index];
        (offset < self.end).then(|| chunk.slice((offset - start) as usize..))
    }

    pub fn push(&mut self, chunk: Bytes) {
        let offset = self.end;
        self.end += chunk.len() as u64;
        self.chunks.push_back((offset, chunk));
    }

    /// The slice that is arriving, with `last` at its end, in an allocation of just its size.
    pub fn slice_with(&self, last: &[u8]) -> Bytes {
        let start = slice_start(self.end);
        let first = self.chunks.partition_point(|(offset, _)| *offset < start);
        let mut slice = Vec::with_capacity((self.end - start) as usize + last.len());
        self.chunks.range(first..).for_each(|(_, chunk)| slice.extend_from_slice(chunk));
        slice.extend_from_slice(last);
        slice.into()
    }

    /// Puts the result of [`Self::slice_with`] in place of its pieces, and lets old slices go.
    pub fn seal(&mut self, slice: Bytes) {
        self.end = slice_start(self.end);
        let (start, oldest) = (self.end, self.end.saturating_sub((KEPT_SLICES - 1) * SLICE));
        self.chunks.retain(|(offset, _)| (oldest..start).contains(offset));
        self.push(slice);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_offset_in_the_window_reads_the_right_bytes_and_the_window_stays_small() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut body = vec![0; 6 * SLICE as usize];
        random.fill(&mut body);
        let body = Bytes::from(body);
        let mut window = Window::at(SLICE);
        while window.end() < body.len() as u64 {
            let border = slice_start(window.end()) + SLICE;
            let end = (window.end() + random.u64(1..SLICE / 2)).min(border);
            let chunk = body.slice(window.end() as usize..end as usize);
            match end == border {
                true => window.seal(window.slice_with(&chunk)),
                false => window.push(chunk),
            }
            let offset = random.u64(window.start()..end);
            assert!(body[offset as usize..].starts_with(&window.read(offset).unwrap()));
            assert_eq!((window.read(window.start() - 1), window.read(end)), (None, None));
            assert!(end - window.start() < (KEPT_SLICES + 1) * SLICE);
        }
    }
}
