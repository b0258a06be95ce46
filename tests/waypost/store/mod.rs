//! Black-box tests: store.

mod foyer;
