//! The cap on one transport's connections.

use std::collections::BTreeMap;

use tokio_util::sync::CancellationToken;

/// The open connections, from the one that has been idle longest.
#[derive(Default)]
pub struct Open {
    by_turn: BTreeMap<u64, CancellationToken>,
    turns: u64,
}

impl Open {
    /// Closes the idlest to make room, since turning newcomers away would let idlers hold the port.
    /// Returns the newcomer's turn, and how many were closed.
    pub fn admit(&mut self, close: CancellationToken, limit: usize) -> (u64, u64) {
        let mut evicted = 0;
        while self.by_turn.len() >= limit
            && let Some((_, idlest)) = self.by_turn.pop_first()
        {
            idlest.cancel();
            evicted += 1;
        }
        (self.push(close), evicted)
    }

    pub fn leave(&mut self, turn: u64) {
        self.by_turn.remove(&turn);
    }

    pub fn renew(&mut self, turn: u64) -> u64 {
        self.by_turn.remove(&turn).map_or(turn, |close| self.push(close))
    }

    fn push(&mut self, close: CancellationToken) -> u64 {
        self.turns += 1;
        self.by_turn.insert(self.turns, close);
        self.turns
    }
}
