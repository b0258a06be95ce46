//! The place where one row runs: a folder, a loopback network, and two cores.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tempfile::TempDir;

use crate::Options;
use crate::network::Network;
use crate::process::{self, Process};

pub const DNS: u16 = 14_053;
pub const HTTP: u16 = 14_080;
pub const HTTPS: u16 = 14_443;
pub const PROXY: u16 = 14_128;
pub const ICP: u16 = 14_130;

pub struct Lab {
    pub options: Options,
    pub cores: Cores,
    pub network: Network,
    hosts: AtomicU8,
    folder: TempDir,
}

#[derive(Clone, Copy)]
pub struct Cores {
    /// For the server that is measured, with all its processes.
    pub server: u32,
    /// For this program, the load generators and the origin.
    pub load: u32,
}

impl Cores {
    /// Picks the first and the last core allowed, and confines this program to the first.
    pub fn claim() -> Result<Self> {
        let allowed = process::status(std::process::id(), "Cpus_allowed_list").unwrap_or_default();
        let cores: Vec<u32> = allowed.split([',', '-']).flat_map(str::parse).collect();
        let [load, .., server] = cores[..] else { bail!("this needs two cores") };
        let arguments = ["-pc".to_owned(), load.to_string(), std::process::id().to_string()];
        process::output(Command::new("taskset").args(arguments))?;
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
        Ok(Self { server, load })
    }
}

impl Lab {
    pub fn new(options: Options, cores: Cores) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("waypost-compare").tempdir()?;
        Ok(Self { options, cores, network: Network::claim(), hosts: AtomicU8::new(1), folder })
    }

    /// An address that no other server has.
    pub fn host(&self) -> Ipv4Addr {
        self.network.host(self.hosts.fetch_add(1, Relaxed))
    }

    pub fn address(&self, port: u16) -> SocketAddr {
        (self.host(), port).into()
    }

    /// Makes a folder, and returns its path as a config file needs it.
    pub fn folder(&self, name: &str) -> Result<String> {
        let path = self.folder.path().join(name);
        fs::create_dir_all(&path)?;
        Ok(path.display().to_string())
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<String> {
        let path = self.path(name);
        fs::create_dir_all(path.parent().context("a file needs a folder")?)?;
        fs::write(&path, contents)?;
        Ok(path.display().to_string())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Starts a program on the servers' core.
    pub fn serve(&self, name: &str, command: &[&str]) -> Result<Process> {
        Process::spawn(self.cores.server, command, self.path(&format!("{name}.log")))
    }

    /// Whether `--only` lets this server race.
    pub fn wants(&self, server: &str) -> bool {
        let only = &self.options.only;
        only.is_empty() || only.iter().any(|name| name.eq_ignore_ascii_case(server))
    }
}
