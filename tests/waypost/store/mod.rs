//! Black-box tests: store.
