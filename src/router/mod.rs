//! The router.

mod dns;
