//! `mb2u init`, completions and man pages.

use super::flags::{DEFAULT_CONFIG_FILE, is_standard_stream};
use super::{Cli, Usage};
use anyhow::{Context, Result};
use clap::{CommandFactory, ValueEnum};
use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, ValueEnum)]
enum Profile {
    /// The common settings, with comments
    Starter,
    /// The lowest latency: no batching
    LowLatency,
    /// The least CPU time per packet
    Throughput,
    /// The least radio bandwidth
    LeastBandwidth,
    /// The shortest wait for speech after a handset tunes in
    FastJoin,
    /// 5G MBS, with IPv6 both inside and outside the tunnel
    #[value(name = "5g-mbs-ipv6")]
    MbsIpv6,
    /// For MBMS handsets that follow the published Release 19 of TS 24.380
    #[value(name = "release-19")]
    Release19,
}

impl Profile {
    fn text(self) -> &'static str {
        match self {
            Self::Starter => include_str!("../../profiles/starter.toml"),
            Self::LowLatency => include_str!("../../profiles/low-latency.toml"),
            Self::Throughput => include_str!("../../profiles/throughput.toml"),
            Self::LeastBandwidth => include_str!("../../profiles/least-bandwidth.toml"),
            Self::FastJoin => include_str!("../../profiles/fast-join.toml"),
            Self::MbsIpv6 => include_str!("../../profiles/5g-mbs-ipv6.toml"),
            Self::Release19 => include_str!("../../profiles/release-19.toml"),
        }
    }
}

#[derive(clap::Args)]
pub(super) struct Init {
    /// The file to write, or - for standard output
    #[arg(default_value = DEFAULT_CONFIG_FILE)]
    file: PathBuf,
    /// The profile to write, which decides what the configuration is tuned for
    #[arg(long, value_name = "NAME", default_value = "starter")]
    profile: Profile,
}

impl Init {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let text = self.profile.text().as_bytes();
        let name = self.file.display();
        if is_standard_stream(&self.file) {
            return Ok(out.write_all(text)?);
        }
        // Only the owner may read the file, because the user will add keys to it.
        match OpenOptions::new().write(true).create_new(true).mode(0o600).open(&self.file) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(Usage(format!("{name} exists; remove it, or name another file")).into());
            }
            file => file
                .and_then(|mut file| file.write_all(text))
                .with_context(|| format!("cannot write {name}"))?,
        }
        Ok(writeln!(out, "Wrote {name}. Edit it, then: mb2u check {name}")?)
    }
}

pub(super) fn completions(shell: clap_complete::Shell, out: &mut dyn Write) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "mb2u", &mut script);
    Ok(out.write_all(&script)?)
}

pub(super) fn man_pages(directory: &Path) -> Result<()> {
    clap_mangen::generate_to(Cli::command(), directory)
        .with_context(|| format!("cannot write to {}", directory.display()))
}
