//! `[limits]` and `[log]`: settings of every node's process.

use std::time::Duration;

use tracing::Level;

use super::{Fault, Table};

/// Bounds on clients' HTTP connections.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Limits {
    pub connections: usize,
    /// For a TLS handshake, and for a request's head from its first byte.
    pub head_timeout: Duration,
    /// For a connection on which the client neither sends a request nor takes a byte.
    pub idle_timeout: Duration,
    /// For transfers to finish once a node has stopped accepting.
    pub shutdown_timeout: Duration,
}

impl Limits {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let connections = table.within("connections", 1..=10_000_000)?.unwrap_or(50_000);
        let mut timeout = |key, default| {
            let range = Duration::from_secs(1)..=Duration::from_secs(86_400);
            Ok(table.within(key, range)?.unwrap_or(Duration::from_secs(default)))
        };
        Ok(Self {
            connections,
            head_timeout: timeout("head_timeout", 10)?,
            idle_timeout: timeout("idle_timeout", 75)?,
            shutdown_timeout: timeout("shutdown_timeout", 300)?,
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Log {
    pub level: Level,
    pub format: LogFormat,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LogFormat {
    Text,
    Json,
}

impl Log {
    pub(super) fn read(table: &mut Table) -> Result<Self, Fault> {
        let levels = [
            ("error", Level::ERROR),
            ("warn", Level::WARN),
            ("info", Level::INFO),
            ("debug", Level::DEBUG),
        ];
        let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
        Ok(Self {
            level: table.choice("level", &levels)?.unwrap_or(Level::INFO),
            format: table.choice("format", &formats)?.unwrap_or(LogFormat::Text),
        })
    }
}
