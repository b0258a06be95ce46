//! Changing, growing and upgrading a running fleet.

mod apply;
mod join;
mod operator;
mod secret;
mod upgrade;
