//! The output files of one run of a command, which are committed together at its end.

use crate::capture::OutputFile;
use crate::cli::Usage;
use crate::cli::flags::is_standard_stream;
use anyhow::Result;
use std::io::{BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub(super) struct Outputs {
    /// The device and inode of each input that is a regular file.
    inputs: Vec<(u64, u64)>,
    pending: Vec<OutputFile>,
}

impl Outputs {
    /// `inputs` are the files that no output may replace.
    pub fn new(inputs: [Option<&PathBuf>; 2]) -> Self {
        let inputs = inputs.into_iter().flatten().filter_map(|input| {
            identity(if is_standard_stream(input) { Path::new("/dev/stdin") } else { input })
        });
        Self { inputs: inputs.collect(), pending: Vec::new() }
    }

    /// Opens an output that the caller commits. `-` is standard output.
    pub fn open(&self, path: &Path) -> Result<OutputFile> {
        if is_standard_stream(path) {
            return Ok(OutputFile::standard_output()?);
        }
        if identity(path).is_some_and(|file| self.inputs.contains(&file)) {
            let problem = format!("{} is an input too; write to another file", path.display());
            return Err(Usage(problem).into());
        }
        OutputFile::create(path)
    }

    /// Writes a whole output file, which replaces its destination at [`Self::commit`].
    pub fn write<T>(
        &mut self,
        path: &Path,
        write: impl FnOnce(&mut dyn Write) -> Result<T>,
    ) -> Result<T> {
        let mut writer = BufWriter::new(self.open(path)?);
        let result = write(&mut writer)?;
        self.add(writer.into_inner().map_err(|error| error.into_error())?);
        Ok(result)
    }

    /// Keeps a finished file until [`Self::commit`]. A pipe is closed at once, so that its reader sees the end.
    pub fn add(&mut self, file: OutputFile) {
        if file.is_pending() {
            self.pending.push(file);
        }
    }

    /// Moves the files into place. The main output was added first and is committed last, so that any failure leaves
    /// the main output's destination untouched.
    pub fn commit(self) -> Result<()> {
        self.pending.into_iter().rev().try_for_each(|mut file| file.commit())
    }
}

/// Whether `path` leads to standard output, in which case text for the user must go to standard error.
pub(super) fn is_standard_output(path: &Path) -> bool {
    is_standard_stream(path) || OutputFile::leads_to_standard_output(path)
}

/// Returns the device and inode of `path`, if it is a regular file.
fn identity(path: &Path) -> Option<(u64, u64)> {
    let file = path.metadata().ok()?;
    file.is_file().then(|| (file.dev(), file.ino()))
}
