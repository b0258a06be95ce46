//! The thread that owns the file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rustix::fs::{OFlags, fcntl_setfl};

use super::{BATCH_BYTES, Job, Shared};
use crate::config::access_log::{AccessLog, Format};

/// How long a line waits for others to share its system call.
const LINGER: Duration = Duration::from_millis(100);

/// An open log, and the lines that are ready for it.
pub struct Sink {
    file: File,
    path: PathBuf,
    format: Format,
    lines: Vec<u8>,
    failing: bool,
    /// Whether a failed write has left part of a line in the file.
    torn: bool,
}

impl Sink {
    pub fn open(AccessLog { path, format }: &AccessLog) -> anyhow::Result<Self> {
        let file = open(path).with_context(|| {
            format!(
                "cannot open the access log {}; set `access_log.path` to a file that this user \
                 may write to",
                path.display()
            )
        })?;
        let (path, format) = (path.clone(), *format);
        Ok(Self { file, path, format, lines: Vec::new(), failing: false, torn: false })
    }

    /// Writes what is ready, and returns how many lines were lost.
    fn drain(&mut self) -> u64 {
        if self.lines.is_empty() {
            return 0;
        }
        let mut written = 0;
        let outcome = self.write(&mut written);
        let lost = self.lines.drain(..).skip(written).filter(|&byte| byte == b'\n').count();
        let path = self.path.display();
        match (&outcome, self.failing) {
            (Err(error), false) => tracing::error!(
                "cannot write the access log {path}: {error}. Lines are dropped until it works \
                 again; free some space, or change `access_log.path` and reload"
            ),
            (Ok(()), true) => tracing::info!("the access log {path} works again"),
            _ => {}
        }
        self.failing = outcome.is_err();
        lost as u64
    }

    fn write(&mut self, written: &mut usize) -> io::Result<()> {
        if self.torn {
            self.file.write_all(b"\n")?;
            self.torn = false;
        }
        while *written < self.lines.len() {
            match self.file.write(&self.lines[*written..]) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(bytes) => {
                    *written += bytes;
                    self.torn = self.lines[*written - 1] != b'\n';
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

fn open(path: &Path) -> io::Result<File> {
    // Under systemd it is a socket, which cannot be opened by its name.
    if path == Path::new("/dev/stdout") {
        return Ok(std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?.into());
    }
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    // Opening a named pipe that nobody reads would otherwise hang the node.
    let mut options = File::options();
    options.append(true).create(true).mode(0o640).custom_flags(libc::O_NONBLOCK);
    let file = options.open(path)?;
    fcntl_setfl(&file, OFlags::APPEND)?;
    Ok(file)
}

pub(super) fn spawn(log: Arc<Shared>) -> io::Result<()> {
    std::thread::Builder::new().name("access-log".into()).spawn(move || run(&log)).map(drop)
}

fn run(log: &Shared) {
    let mut sink: Option<Sink> = None;
    let drain = |sink: &mut Option<Sink>| log.dropped.inc_by(sink.as_mut().map_or(0, Sink::drain));
    while let Some(jobs) = next_jobs(log) {
        for job in jobs {
            match (job, &mut sink) {
                (Job::Write(_), None) => {}
                (Job::Write(record), Some(open)) => {
                    if record.print(open.format, &mut open.lines).is_err() {
                        log.dropped.inc();
                    }
                    if open.lines.len() >= BATCH_BYTES {
                        drain(&mut sink);
                    }
                }
                (Job::Switch(next), _) => {
                    drain(&mut sink);
                    sink = next;
                }
                (Job::Flush(done), _) => {
                    drain(&mut sink);
                    // The caller may have stopped waiting.
                    let _ = done.send(());
                }
            }
        }
        drain(&mut sink);
    }
}

/// `None` once the log is closed and nothing is left.
fn next_jobs(log: &Shared) -> Option<Vec<Job>> {
    let mut queue = log.queue.lock();
    log.wake_writer.wait_while(&mut queue, |queue| queue.jobs.is_empty() && !queue.closed);
    if queue.bytes < BATCH_BYTES && matches!(queue.jobs.last()?, Job::Write(_)) {
        log.wake_writer.wait_for(&mut queue, LINGER);
    }
    queue.bytes = 0;
    Some(std::mem::take(&mut queue.jobs))
}
