//! Black-box tests: purge.
