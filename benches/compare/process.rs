//! A server's processes, and what /proc says that they use.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Linux reports CPU time in these, whatever the kernel's own tick.
const TICKS_PER_SECOND: f64 = 100.0;
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// Killed when dropped, with its children. Every figure includes them.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn spawn(core: u32, command: &[&str], log: PathBuf) -> Result<Self> {
        let file = File::options().create(true).append(true).open(&log)?;
        let mut pinned = Command::new("taskset");
        pinned.args(["-c", &core.to_string()]).args(command);
        // Debian keeps its servers where an ordinary user's PATH does not look.
        pinned.env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin");
        pinned.env_remove("WAYPOST_SECRET").stdin(Stdio::null());
        let child = pinned.stdout(file.try_clone()?).stderr(file).spawn()?;
        Ok(Self { child, log })
    }

    /// Waits until `probe` succeeds.
    pub fn ready<T>(mut self, probe: impl Fn() -> Result<T>) -> Result<Self> {
        let started = Instant::now();
        while let Err(error) = probe() {
            if self.child.try_wait()?.is_some() || started.elapsed() > START_TIMEOUT {
                let log = fs::read_to_string(&self.log)?;
                bail!("a server did not start ({error:#}). {} says:\n{log}", self.log.display());
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(self)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.child.id() as i32), signal)?)
    }

    /// User and system time, in seconds.
    pub fn cpu(&self) -> f64 {
        let ticks = |pid| Some(stat(pid, 14)? + stat(pid, 15)?);
        self.family().into_iter().filter_map(ticks).sum::<u64>() as f64 / TICKS_PER_SECOND
    }

    /// Resident bytes.
    pub fn memory(&self) -> u64 {
        self.bytes("VmRSS")
    }

    pub fn peak_memory(&self) -> u64 {
        self.bytes("VmHWM")
    }

    pub fn descriptors(&self) -> usize {
        let open = |pid| fs::read_dir(format!("/proc/{pid}/fd")).map_or(0, Iterator::count);
        self.family().into_iter().map(open).sum()
    }

    fn bytes(&self, field: &str) -> u64 {
        let kib = |pid| status(pid, field)?.strip_suffix(" kB")?.parse::<u64>().ok();
        self.family().into_iter().filter_map(kib).sum::<u64>() << 10
    }

    fn family(&self) -> Vec<u32> {
        let parent = self.child.id();
        let all = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = all.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter(|&pid| pid == parent || stat(pid, 4) == Some(parent.into())).collect()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once it has been waited for, its number may be another's.
        if let Ok(None) = self.child.try_wait() {
            for pid in self.family() {
                let _ = kill(Pid::from_raw(pid as i32), Signal::SIGKILL);
            }
            let _ = self.child.wait();
        }
    }
}

/// Runs a program to its end, and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {name}; install it"))?;
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    ensure!(output.status.success(), "{name}: {text}{}", String::from_utf8_lossy(&output.stderr));
    Ok(text)
}

/// One line of /proc/PID/status.
pub fn status(pid: u32, field: &str) -> Option<String> {
    after(&fs::read_to_string(format!("/proc/{pid}/status")).ok()?, field).map(str::to_owned)
}

/// The value on the first line of the form `label: value`.
pub fn after<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(label)).map(|(_, value)| value.trim())
}

/// A field of /proc/PID/stat, numbered as in proc(5).
fn stat(pid: u32, field: usize) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    text.rsplit_once(") ")?.1.split(' ').nth(field - 3)?.parse().ok()
}
