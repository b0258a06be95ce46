//! A log file, and how to read it.

mod formats;
mod lines;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use tempfile::TempPath;

use formats::Format;
pub use formats::{Parser, number};
pub use lines::Lines;

/// Lines that the format is told from.
const SAMPLE: usize = 200;
/// Characters of a line that a message shows.
const SHOWN: usize = 200;

/// A file whose format is known.
pub struct Trace {
    name: String,
    path: PathBuf,
    format: Format,
    /// Each combination reads the input anew, so what came through a pipe is kept in a file.
    _copy: Option<TempPath>,
}

impl Trace {
    /// `-` is standard input.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let name = path.display().to_string();
        Self::detect(path, name.clone()).with_context(|| format!("cannot read the trace {name}"))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_timed(&self) -> bool {
        self.format != Format::Keys
    }

    /// From the start of the file.
    pub fn lines(&self) -> anyhow::Result<Lines> {
        Lines::open(&self.path).with_context(|| format!("cannot read the trace {}", self.name))
    }

    pub fn parser(&self) -> Parser {
        Parser::new(self.format)
    }

    fn detect(path: &Path, name: String) -> anyhow::Result<Self> {
        let copy = match path.to_str() {
            Some("-") => Some(spool(io::stdin())?),
            _ if fs::metadata(path)?.is_file() => None,
            _ => Some(spool(File::open(path)?)?),
        };
        let path = copy.as_deref().unwrap_or(path).to_owned();
        let (mut lines, mut sample) = (Lines::open(&path)?, Vec::new());
        while sample.len() < SAMPLE && lines.advance()? {
            sample.push(lines.line().to_vec());
        }
        let Some(first) = sample.first() else { bail!("it is empty") };
        let format = Format::detect(&sample).with_context(|| {
            format!(
                "its format is unknown. It starts:\n  {}\nGive a common, combined, Squid, CloudFront or \
                 JSON log, or cut out the URLs, one a line",
                shown(first)
            )
        })?;
        Ok(Self { name, path, format, _copy: copy })
    }
}

fn spool(mut source: impl io::Read) -> io::Result<TempPath> {
    let mut file = tempfile::NamedTempFile::new()?;
    io::copy(&mut source, &mut file)?;
    Ok(file.into_temp_path())
}

/// Safe for a terminal.
pub fn shown(line: &[u8]) -> String {
    let text = String::from_utf8_lossy(line);
    text.chars().take(SHOWN).map(|c| if c.is_control() { '\u{FFFD}' } else { c }).collect()
}
