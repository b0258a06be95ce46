//! What a full cache gives up.
