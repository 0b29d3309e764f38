//! The source of a capture: a file, which can be read repeatedly, or a pipe.

use super::Reader;
use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;
use std::rc::Rc;

pub(crate) struct Input {
    name: String,
    file: File,
    /// The file offset at which the capture starts, or `None` for a pipe.
    start: Option<u64>,
    should_stop: ShouldStop,
}

type ShouldStop = Rc<dyn Fn() -> bool>;

/// A pipe that reports an end of file once `should_stop` returns true, even while no data arrives.
struct Pipe {
    file: File,
    should_stop: ShouldStop,
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const POLL_TIMEOUT_MS: u16 = 100;
        while !(self.should_stop)() {
            match poll(&mut [PollFd::new(self.file.as_fd(), PollFlags::POLLIN)], POLL_TIMEOUT_MS) {
                Ok(0) | Err(Errno::EINTR) => {}
                Ok(_) => return self.file.read(buffer),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(0)
    }
}

impl Input {
    /// Opens a capture. The path `-` means standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let (name, file) = match path == Path::new("-") {
            true => {
                ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
            }
            false => (path.display().to_string(), File::open(path)),
        };
        let mut file = file.with_context(|| format!("cannot open {name}"))?;
        let is_regular_file = file.metadata()?.is_file();
        let start = if is_regular_file { Some(file.stream_position()?) } else { None };
        Ok(Self { name, file, start, should_stop: Rc::new(|| false) })
    }

    /// Makes reading from a pipe end as soon as `should_stop` returns true.
    pub fn stopping_when(self, should_stop: impl Fn() -> bool + 'static) -> Self {
        Self { should_stop: Rc::new(should_stop), ..self }
    }

    pub fn is_pipe(&self) -> bool {
        self.start.is_none()
    }

    /// Copies a pipe's contents to a temporary file, so that they can be read repeatedly. A regular
    /// file needs no copy, and is returned unchanged.
    pub fn into_seekable(mut self) -> Result<Self> {
        if self.is_pipe() {
            let cannot_create = || format!("cannot create a temporary file for {}", self.name);
            let mut temporary = tempfile::tempfile().with_context(cannot_create)?;
            io::copy(&mut self.file, &mut temporary)
                .with_context(|| format!("cannot copy {} to a temporary file", self.name))?;
            self.file = temporary;
            self.start = Some(0);
        }
        Ok(self)
    }

    /// Returns a reader. A file is read from its start, with a progress bar if standard error is a
    /// terminal. A pipe is read from its current position.
    pub fn read(&self) -> Result<Reader> {
        let mut file = self.file.try_clone()?;
        let Some(start) = self.start else {
            let pipe = Pipe { file, should_stop: self.should_stop.clone() };
            return Reader::new(&self.name, Box::new(pipe));
        };
        file.seek(io::SeekFrom::Start(start))?;
        let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {eta}")?;
        let bar = ProgressBar::new(file.metadata()?.len())
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Reader::new(&self.name, Box::new(bar.wrap_read(file)))
    }
}
