//! Black-box tests: cache.
