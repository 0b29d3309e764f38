//! Runs the command `on_role_change`.

use super::{Leadership, Role, Steering};
use crate::cluster::WarningKind;
use crate::config::Problem;
use crate::threads;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{AccessFlags, Pid, access};
use std::io::{self, PipeReader, Read};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// How much of the end of the command's output is logged.
const MAX_OUTPUT_OCTETS: usize = 1000;
/// How long to wait for a killed command. It may be stuck in the kernel, and must not hold up the next one for ever.
const KILL_TIMEOUT: Duration = Duration::from_secs(1);

pub(in crate::cluster) struct RoleCommand {
    program: String,
    arguments: Vec<String>,
    timeout: Duration,
}

/// A command that has been started, and the end of its output so far.
struct Running {
    child: Child,
    pipe: PipeReader,
    output: Vec<u8>,
}

fn is_executable(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

impl RoleCommand {
    /// Fails if the program cannot be found, so that a mistake shows at the start and not at a failover.
    pub fn new(program: &str, arguments: &[String], timeout: Duration) -> Result<Self, Problem> {
        let search_path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        // Joining an absolute path leaves that path unchanged.
        let mut candidates =
            std::env::split_paths(&search_path).map(|directory| directory.join(program));
        if !candidates.any(|path| is_executable(&path)) {
            return Err(Problem::new(
                "on_role_change",
                format!(
                    "{program:?} is not a program that mb2u may run; check its path and its permissions"
                ),
            ));
        }
        Ok(Self { program: program.into(), arguments: arguments.into(), timeout })
    }

    fn start(&self, role: &str, is_superseded: bool) -> io::Result<Running> {
        let (pipe, writer) = io::pipe()?;
        fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let child = Command::new(&self.program)
            .args(&self.arguments)
            .env("MB2U_ROLE", role)
            .env("MB2U_SUPERSEDED", if is_superseded { "1" } else { "0" })
            // The command must not speak to systemd in the service's name.
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer)
            // In a process group of its own, the command can be killed together with its children.
            .process_group(0)
            .spawn()?;
        Ok(Running { child, pipe, output: Vec::new() })
    }

    /// Runs the command, and returns its output. An error completes the sentence "The command ...".
    fn run(&self, role: &str, is_superseded: bool) -> (Result<(), String>, String) {
        let mut running = match self.start(role, is_superseded) {
            Ok(running) => running,
            Err(error) => return (Err(format!("could not be started: {error}")), String::new()),
        };
        let result = match running.wait(self.timeout) {
            Ok(Some(status)) if status.success() => Ok(()),
            Ok(Some(status)) => Err(format!("ended with {status}")),
            Ok(None) => {
                running.kill();
                Err(format!("did not end within {} s, and was killed", self.timeout.as_secs()))
            }
            Err(error) => Err(format!("could not be waited for: {error}")),
        };
        (result, String::from_utf8_lossy(&running.output).trim().into())
    }
}

impl Running {
    /// Collects the output until the command ends. Returns `None` if `timeout` passes first.
    fn wait(&mut self, timeout: Duration) -> io::Result<Option<ExitStatus>> {
        let start = threads::now();
        let mut buffer = vec![0; 64 << 10];
        loop {
            let status = self.child.try_wait()?;
            // The read fails if there is no output yet.
            let len = self.pipe.read(&mut buffer).unwrap_or(0);
            self.output.extend(&buffer[..len]);
            self.output.drain(..self.output.len().saturating_sub(MAX_OUTPUT_OCTETS));
            if status.is_some() || threads::elapsed_since(start) >= timeout {
                return Ok(status);
            }
            threads::sleep(POLL_INTERVAL);
        }
    }

    fn kill(&mut self) {
        // The child has not been reaped, so its ID still names its process group.
        let _ = killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL);
        let _ = self.wait(KILL_TIMEOUT);
    }
}

impl Steering for RoleCommand {
    fn warning_kind(&self) -> WarningKind {
        WarningKind::RoleCommandFailed
    }

    fn change_role(
        &mut self,
        role: Role,
        is_superseded: bool,
        _: &dyn Leadership,
    ) -> Result<(), String> {
        let role = match role {
            Role::Active(_) => "active",
            Role::Standby => "standby",
        };
        let start = threads::now();
        let (result, output) = self.run(role, is_superseded);
        let elapsed_ms = threads::elapsed_since(start).as_millis() as u64;
        match &result {
            Ok(()) => {
                tracing::info!(role, elapsed_ms, ?output, "the command `on_role_change` succeeded")
            }
            Err(why) => {
                tracing::error!(role, elapsed_ms, ?output, "the command `on_role_change` {why}")
            }
        }
        result.map_err(|why| {
            format!(
                "the command `on_role_change` for the role {role} {why}, so traffic may go to the wrong instance; the \
                 log has its output"
            )
        })
    }
}
