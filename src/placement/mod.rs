//! Which edge a key belongs to.
