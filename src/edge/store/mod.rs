//! Memory over disk.
