//! The operator's commands, and the demo.

mod demo;
mod inspect;
mod setup;
mod urls;
