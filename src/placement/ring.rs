//! Consistent hashing on a ring of virtual nodes (Karger et al., 1997).

use super::member::{Member, total_weight};
use super::{Error, KeyId};

const POINTS_PER_WEIGHT: u32 = 160;
/// Four million points, or 48 MB.
const MAX_TOTAL_WEIGHT: u64 = 25_000;

#[derive(Clone, Debug)]
pub struct Ring {
    points: Box<[Point]>,
    edges: usize,
}

#[derive(Clone, Debug)]
struct Point {
    position: u32,
    index: u32,
    /// Steps back to the same edge's previous point. A walk shorter than this meets the edge for
    /// the first time here, so it needs no record of the edges that it has met.
    gap: u32,
}

impl Ring {
    pub(super) fn new(members: &[Member]) -> Result<Self, Error> {
        let total = total_weight(members);
        if total > MAX_TOTAL_WEIGHT {
            return Err(Error::RingTooLarge { total, limit: MAX_TOTAL_WEIGHT });
        }
        let mut points = Vec::with_capacity(total as usize * POINTS_PER_WEIGHT as usize);
        for member in members {
            // One SHA-1 is five positions.
            for round in 0..member.weight * POINTS_PER_WEIGHT / 5 {
                let id = KeyId::from_parts([member.name.as_bytes(), &round.to_be_bytes()]);
                points.extend(id.as_bytes().as_chunks().0.iter().map(|&position| Point {
                    position: u32::from_be_bytes(position),
                    index: member.index as u32,
                    gap: 0,
                }));
            }
        }
        points.sort_by_key(|point| point.position);

        // The first lap only learns where each edge's last point is.
        let count = points.len();
        let mut previous = vec![0; members.len()];
        for step in 0..2 * count {
            let point = &mut points[step % count];
            point.gap = (step - previous[point.index as usize]) as u32;
            previous[point.index as usize] = step;
        }
        Ok(Self { points: points.into(), edges: members.len() })
    }

    #[inline]
    pub fn order(&self, key: KeyId) -> Order<'_> {
        let position = (key.words()[0] >> 32) as u32;
        let at = self.points.partition_point(|point| point.position < position);
        Order { points: &self.points, at, steps: 0, left: self.edges }
    }
}

pub struct Order<'a> {
    points: &'a [Point],
    at: usize,
    steps: u32,
    left: usize,
}

impl Iterator for Order<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        self.left = self.left.checked_sub(1)?;
        loop {
            if self.at == self.points.len() {
                self.at = 0;
            }
            let point = &self.points[self.at];
            self.at += 1;
            self.steps += 1;
            if point.gap >= self.steps {
                return Some(point.index as usize);
            }
        }
    }
}
