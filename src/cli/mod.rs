//! The command line: argument parsing, and human-readable output.

mod bench;
mod bench_control;
mod capacity;
mod check;
mod convert;
mod ctl;
mod demo;
mod events;
mod flags;
mod flows;
mod history;
mod listen;
mod listen_summary;
mod logging;
mod losses;
mod new_process;
mod outputs;
mod panics;
mod period;
mod reload;
mod replay;
mod run;
mod screen;
mod setup;
mod status;
mod table;
mod text;

use crate::config::ConfigError;
use crate::runtime::LogQueue;
use clap::{Parser, Subcommand};
use std::io::{self, Write};
use std::process::ExitCode;
use tracing::Level;

/// Broadcasts MCPTT groups over MBMS or 5G MBS: SRTP, ROHCv2 and subchannel control, sent over MB2-U
#[derive(Parser)]
#[command(
    name = "mb2u",
    version,
    after_help = "Exit status: 0 success, 1 failure at run time, 2 invalid arguments or configuration."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Logging,
}

#[derive(Subcommand)]
enum Command {
    /// Run a short demo over loopback, with simulated talkers, the real sidecar and two simulated handsets
    Demo(demo::Demo),
    /// Write a commented configuration file to start from
    Init(setup::Init),
    /// Validate a configuration, and print each bearer's capacity and announcement
    Check(check::Check),
    /// Run the sidecar: the service beside your MCPTT server that broadcasts its RTP and floor control on bearers
    Run(run::Run),
    /// Inspect or change a running sidecar through its control API
    Ctl(ctl::Ctl),
    /// Convert a capture of RTP and floor control into a capture of the MB2-U datagrams that mb2u would send
    Convert(convert::Convert),
    /// Decode a bearer as a handset would, and optionally save or play its audio
    Listen(listen::Listen),
    /// Send the RTP and RTCP packets of a capture to an address
    Replay(replay::Replay),
    /// Benchmark the sidecar against plain UDP forwarders, or benchmark its control plane
    Bench(bench::Bench),
    /// Print shell completions
    Completions { shell: clap_complete::Shell },
    /// Write man pages into a directory
    #[command(hide = true)]
    Man { directory: std::path::PathBuf },
    /// Run one of the baseline relays of `mb2u bench`
    #[command(hide = true)]
    Forward(bench::Forward),
}

/// An error in the arguments that clap cannot detect. It leads to exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// The entry point of the `mb2u` program.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    // A city's events would scroll the console's address off the screen.
    let is_city = matches!(&cli.command, Command::Demo(demo) if demo.console);
    cli.logging.start(if is_city { Level::ERROR } else { Level::INFO });
    let code = dispatch(cli);
    LogQueue::drain();
    code
}

fn dispatch(cli: Cli) -> ExitCode {
    let out = &mut io::stdout();
    let result = match cli.command {
        Command::Demo(demo) => demo.run(out),
        Command::Init(init) => init.run(out),
        Command::Check(check) => check.run(out),
        Command::Run(run) => run.run().and_then(|()| panics::check_for_panic()),
        Command::Ctl(ctl) => ctl.run(out),
        Command::Convert(convert) => convert.run(out),
        Command::Listen(listen) => listen.run(out),
        Command::Replay(replay) => replay.run(out),
        Command::Bench(bench) => bench.run(out),
        Command::Completions { shell } => setup::completions(shell, out),
        Command::Man { directory } => setup::man_pages(&directory),
        Command::Forward(forward) => forward.run(),
    };
    let result = result.and_then(|()| out.flush().map_err(anyhow::Error::from));
    let Err(error) = result else { return ExitCode::SUCCESS };
    // A broken pipe only means that the reader of the output, such as `head`, has stopped reading. It is still reported
    // if the error has been given context, such as the name of a file.
    if error.chain().count() == 1
        && error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    cli.logging.report_failure(&format!("{error:#}"));
    ExitCode::from(if error.is::<ConfigError>() || error.is::<Usage>() { 2 } else { 1 })
}
