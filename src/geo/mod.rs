//! From a client's address to its region.
