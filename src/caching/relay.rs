//! What an edge keeps of an object that it passes from its parent to a child: CacheData, CachePath and
//! HybridCache (Yin and Cao, 2006), with the key's tree for the network.

use std::time::Duration;

/// Up to this size, the data costs little more than a pointer.
const SMALL_BYTES: u64 = 64 << 10;
/// A pointer to what expires sooner would most likely prove wrong.
const LONG_LIFE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Relay {
    Data,
    Path,
    Hybrid,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keep {
    Data,
    /// To the edge that took the object.
    Pointer,
    Nothing,
}

/// What a relay knows as an object goes by.
#[derive(Clone, Copy)]
pub struct Passing {
    pub is_popular: bool,
    pub has_room: bool,
    /// All requests for it came from one child, which will keep it itself.
    pub is_for_one_neighbour: bool,
    /// The hops from the relay to the key's home. The taker is one hop away.
    pub depth: usize,
    pub size: Option<u64>,
    pub has_pointer: bool,
    pub life: Duration,
}

impl Relay {
    pub const NAMES: [(&str, Self); 3] =
        [("data", Self::Data), ("path", Self::Path), ("hybrid", Self::Hybrid)];

    pub fn keeps(self, it: Passing) -> Keep {
        let saves_hops = it.depth > 1;
        match self {
            Self::Data if (it.is_popular || it.has_room) && !it.is_for_one_neighbour => Keep::Data,
            Self::Path if saves_hops => Keep::Pointer,
            Self::Hybrid if it.has_pointer || it.size.is_some_and(|size| size <= SMALL_BYTES) => {
                Keep::Data
            }
            Self::Hybrid if saves_hops && it.life >= LONG_LIFE => Keep::Pointer,
            _ => Keep::Nothing,
        }
    }
}

/// The hops to the home from the edge with `rank` edges before it in the key's order.
pub fn depth(rank: usize, degree: usize) -> usize {
    std::iter::successors(Some(rank), |rank| Some(rank.checked_sub(1)? / degree)).count() - 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_method_keeps_what_its_rule_says() {
        use Keep::{Data, Nothing, Pointer};
        let usual = Passing {
            is_popular: false,
            has_room: false,
            is_for_one_neighbour: false,
            depth: 2,
            size: Some(1 << 20),
            has_pointer: false,
            life: LONG_LIFE,
        };
        for (passing, expected) in [
            (usual, [Nothing, Pointer, Pointer]),
            (Passing { is_popular: true, depth: 1, ..usual }, [Data, Nothing, Nothing]),
            (Passing { has_room: true, size: Some(100), ..usual }, [Data, Pointer, Data]),
            (
                Passing {
                    is_popular: true,
                    is_for_one_neighbour: true,
                    has_pointer: true,
                    ..usual
                },
                [Nothing, Pointer, Data],
            ),
            (Passing { life: Duration::from_secs(5), ..usual }, [Nothing, Pointer, Nothing]),
        ] {
            assert_eq!(Relay::NAMES.map(|(_, relay)| relay.keeps(passing)), expected);
        }
        assert_eq!([0, 1, 4, 5, 20, 21].map(|rank| depth(rank, 4)), [0, 1, 1, 2, 2, 3]);
    }
}
