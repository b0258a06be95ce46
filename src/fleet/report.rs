//! What an edge tells a router that probes it.
