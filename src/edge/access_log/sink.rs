//! The log's file, which may fail and recover.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::fs::{OFlags, fcntl_setfl};

use super::record::Record;
use crate::config::access_log::{AccessLog, Format};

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

    /// Makes a record's line ready.
    pub fn push(&mut self, record: &Record) -> io::Result<()> {
        record.print(self.format, &mut self.lines)
    }

    pub fn ready_bytes(&self) -> usize {
        self.lines.len()
    }

    /// Writes what is ready, and returns how many lines were lost.
    pub fn drain(&mut self) -> u64 {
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
