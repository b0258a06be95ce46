//! Black-box tests: support.
