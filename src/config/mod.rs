//! The config file, parsed into checked types.
