//! Black-box tests: simulate.
