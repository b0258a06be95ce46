//! An edge, as the algorithms see it.

/// The greatest weight that an edge may have. The least is 1.
pub const MAX_WEIGHT: u32 = 1000;

pub struct Member {
    pub name: String,
    pub weight: u32,
    pub index: usize,
}

pub fn total_weight(members: &[Member]) -> u64 {
    members.iter().map(|member| u64::from(member.weight)).sum()
}
