//! Where a capture comes from: a file, which can be read twice, or a pipe.

use super::Reader;
use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::AsFd;
use std::path::Path;

pub(crate) struct Input {
    name: String,
    file: File,
    /// Where the capture starts. A pipe has no such place.
    start: Option<u64>,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let (name, file) = match path == Path::new("-") {
            true => {
                ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
            }
            false => (path.display().to_string(), File::open(path)),
        };
        let mut file = file.with_context(|| format!("cannot open {name}"))?;
        let start = file.metadata()?.is_file().then(|| file.stream_position()).transpose()?;
        Ok(Self { name, file, start })
    }

    pub fn is_pipe(&self) -> bool {
        self.start.is_none()
    }

    /// Reads a pipe to its end, into a temporary file.
    pub fn kept(mut self) -> Result<Self> {
        if self.is_pipe() {
            let cannot = || format!("cannot keep {} in a temporary file", self.name);
            let mut copy = tempfile::tempfile().with_context(cannot)?;
            io::copy(&mut self.file, &mut copy)
                .with_context(|| format!("cannot read and keep {}", self.name))?;
            (self.file, self.start) = (copy, Some(0));
        }
        Ok(self)
    }

    /// From the start, unless it is a pipe. A progress bar shows if standard error is a terminal.
    pub fn read(&self) -> Result<Reader> {
        let mut file = self.file.try_clone()?;
        let Some(start) = self.start else { return Reader::new(&self.name, Box::new(file)) };
        file.seek(io::SeekFrom::Start(start))?;
        let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {eta}")?;
        let bar = ProgressBar::new(file.metadata()?.len())
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Reader::new(&self.name, Box::new(bar.wrap_read(file)))
    }
}
