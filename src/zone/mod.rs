//! Zone files and lookup.
