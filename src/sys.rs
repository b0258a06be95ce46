//! System calls that the standard library lacks. The only module with `unsafe`.
