//! Black-box tests: dns.
