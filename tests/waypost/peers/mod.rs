//! Black-box tests: peers.
