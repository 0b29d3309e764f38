//! `mb2u ctl`: a command-line client of the control API.

use super::flags::{is_standard_stream, write_json};
use super::outputs::Outputs;
use super::status;
use crate::api::{Client, ConsoleProxy, Refused, path};
use crate::capture::OutputFile;
use crate::config::{Config, Overrides, Purpose};
use crate::runtime::control_socket_path;
use anyhow::{Context, Result};
use clap::{Subcommand, ValueEnum};
use hyper::Method;
use serde_json::Value;
use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

/// The path of the control socket under the packaged systemd unit.
const PACKAGED_SOCKET: &str = "/run/mb2u/api";

#[derive(clap::Args)]
pub(super) struct Ctl {
    /// The sidecar's control socket [default: "api" in $RUNTIME_DIRECTORY, or else in the state directory; if that
    /// socket does not exist, /run/mb2u/api]
    #[arg(long, global = true, value_name = "PATH")]
    control_socket: Option<PathBuf>,
    /// The sidecar's configuration file, used to find its control socket
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The sidecar's state directory, used to find its control socket
    #[arg(long, global = true, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(subcommand)]
    action: Action,
}

#[derive(Clone, Copy, ValueEnum)]
enum Collection {
    #[value(alias = "key")]
    Keys,
    #[value(alias = "bearer")]
    Bearers,
    #[value(alias = "call")]
    Calls,
}

#[derive(clap::Args)]
struct Address {
    /// The kind of object
    collection: Collection,
    /// The name of the key, bearer or call
    name: String,
    /// Act on this member of the call, instead of on the call itself
    #[arg(long, value_name = "NAME")]
    member: Option<String>,
}

#[derive(Subcommand)]
enum Action {
    /// Show the counters, bearers and live conversations
    Status {
        /// Print only this call's status, as JSON. docs/operating.md defines the counters
        #[arg(conflicts_with_all = ["watch", "search", "area", "show"])]
        call: Option<String>,
        /// Refresh the status every second
        #[arg(long)]
        watch: bool,
        /// Print the status as JSON, as the API returns it
        #[arg(long, conflicts_with = "watch")]
        json: bool,
        #[command(flatten)]
        filter: status::FilterFlags,
    },
    /// Show a call's talk bursts and events in one timeline, with the cause of each gap
    History(super::history::History),
    /// Serve the web console on loopback and print its address, until interrupted
    Console {
        /// The TCP port on 127.0.0.1 [default: any free port]
        #[arg(long, default_value_t = 0, hide_default_value = true)]
        port: u16,
    },
    /// Print one key, bearer or call, or all objects of one kind
    Get {
        /// The kind of object
        collection: Collection,
        /// The name of the key, bearer or call [default: all]
        name: Option<String>,
    },
    /// Create or replace a key, bearer, call or member
    Put {
        #[command(flatten)]
        address: Address,
        /// A file with the object as JSON, or - for standard input. The fields are the settings of the object's table
        /// in the configuration file; see docs/configuration.md
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Change some fields of a bearer or call
    Patch {
        /// The kind of object: bearers or calls
        #[arg(hide_possible_values = true)]
        collection: Collection,
        /// The name of the bearer or call
        name: String,
        /// A file with a JSON merge patch, such as `{"priority": 5}`, or - for standard input
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Apply several changes atomically: either all of them or none
    Batch {
        /// A file with a JSON list of API requests, or - for standard input. A body's fields are the settings of the
        /// configuration file. Example: `[{"method": "PATCH", "path": "/v1/calls/fire", "body": {"priority": 5}},
        /// {"method": "DELETE", "path": "/v1/calls/police"}]`
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Apply a handset's listening or suspension report, and print the updated member
    Report {
        /// The name of the call
        call: String,
        /// The name of the member whose handset sent the report
        member: String,
        /// A file with the report's XML, or - for standard input
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Print where a user's handset is, and which calls the user belongs to
    User {
        /// The user's MCPTT ID
        user: String,
        /// First apply a listening or suspension report of this user, from a file with its XML, or - for standard input
        #[arg(long, value_name = "FILE")]
        report: Option<PathBuf>,
        /// Forget where the user's handset is, and print nothing
        #[arg(long, conflicts_with = "report")]
        delete: bool,
    },
    /// Remove a key, bearer, call or member
    Delete(Address),
    /// Start broadcasting a call now: start one conversation in each of its areas, with a Map Group To Bearer message
    Map {
        /// The name of the call
        call: String,
    },
    /// Stop broadcasting a call: end the conversation in each of its areas, with Unmap Group To Bearer messages
    Unmap {
        /// The name of the call
        call: String,
    },
    /// Move a call to unicast: send Application Paging to its group, and end the conversation in each of its areas
    Unicast {
        /// The name of the call
        call: String,
        /// Keep the call on unicast even if packets keep arriving, until `ctl map` or until the silence timer expires
        #[arg(long)]
        hold: bool,
    },
    /// Print what a bearer's SIP announcement must contain
    Announcement {
        /// The name of the bearer
        bearer: String,
        /// Print the announcement's XML body
        #[arg(long)]
        xml: bool,
        /// Print the announcement's SDP body
        #[arg(long, conflicts_with = "xml")]
        sdp: bool,
    },
    /// Make the active instance of a cluster hand over to a standby
    StepDown {
        /// Succeed without doing anything if another instance is already the active one
        #[arg(long)]
        if_active: bool,
    },
    /// Print events as they occur, until interrupted
    Events {
        /// Start after the event with this ID; 0 prints all retained events [default: only new events]
        #[arg(long, value_name = "ID")]
        since: Option<u64>,
    },
    /// Capture a bearer's MB2-U datagrams as pcap, until interrupted
    Tap {
        /// The name of the bearer
        bearer: String,
        /// The pcap file to write, or - for standard output, as in `| wireshark -k -i -`
        #[arg(long, value_name = "FILE", default_value = "-")]
        out: PathBuf,
    },
}

impl Collection {
    fn name(self) -> &'static str {
        // The variants are in the same order as those of `Kind`.
        crate::config::Kind::ALL[self as usize].plural()
    }
}

impl Address {
    fn path(&self) -> String {
        path(
            [self.collection.name(), &self.name]
                .into_iter()
                .chain(self.member.iter().flat_map(|member| ["members", member])),
        )
    }
}

impl Ctl {
    /// Returns the path of the control socket. If no flag or setting names the socket, and the default path does not
    /// exist, the packaged socket is used provided that its directory exists.
    fn socket(&self) -> Result<PathBuf> {
        let mut runtime =
            Config::load_for(Purpose::Running, self.config.as_deref(), &Overrides::default())?
                .runtime;
        runtime.control_socket = self.control_socket.clone().or(runtime.control_socket);
        runtime.state_dir = self.state_dir.clone().or(runtime.state_dir);
        if let Some(warning) = runtime.warning() {
            tracing::warn!("{warning}");
        }
        let configured_path = control_socket_path(&runtime);
        let is_named = runtime.control_socket.is_some() || self.state_dir.is_some();
        let exists = configured_path.as_ref().is_ok_and(|path| path.exists());
        if is_named || exists {
            return configured_path;
        }
        let has_packaged_directory = Path::new(PACKAGED_SOCKET).parent().is_some_and(Path::exists);
        if has_packaged_directory { Ok(PACKAGED_SOCKET.into()) } else { configured_path }
    }

    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let client = Client(self.socket()?);
        let (method, path, body) = match &self.action {
            Action::Status { call: Some(call), .. } => {
                (Method::GET, path(["calls", call, "status"]), vec![])
            }
            Action::Status { json: true, filter, .. } => (Method::GET, filter.path(), vec![]),
            Action::Status { watch, filter, .. } => {
                return status::show(&client, filter.path(), *watch, out);
            }
            Action::History(history) => return history.run(&client, out),
            Action::Console { port } => return serve_console(client, *port, out),
            Action::Get { collection, name } => {
                (Method::GET, path([collection.name()].into_iter().chain(name.as_deref())), vec![])
            }
            Action::Put { address, file } => (Method::PUT, address.path(), read_body(file)?),
            Action::Patch { collection, name, file } => {
                (Method::PATCH, path([collection.name(), name]), read_body(file)?)
            }
            Action::Batch { file } => (Method::POST, path(["batch"]), read_body(file)?),
            Action::Report { call, member, file } => {
                (Method::POST, path(["calls", call, "members", member, "report"]), read_body(file)?)
            }
            Action::User { user, report: Some(file), .. } => {
                (Method::POST, path(["users", user, "report"]), read_body(file)?)
            }
            Action::User { user, delete, .. } => {
                (if *delete { Method::DELETE } else { Method::GET }, path(["users", user]), vec![])
            }
            Action::Delete(address) => (Method::DELETE, address.path(), vec![]),
            Action::Map { call } => (Method::POST, path(["calls", call, "map"]), vec![]),
            Action::Unmap { call } => (Method::POST, path(["calls", call, "unmap"]), vec![]),
            Action::Unicast { call, hold } => {
                (Method::POST, format!("{}?hold={hold}", path(["calls", call, "unicast"])), vec![])
            }
            Action::Announcement { bearer, xml, sdp } => {
                let path = path(["bearers", bearer, "announcement"]);
                if *xml || *sdp {
                    let extension = if *xml { ".xml" } else { ".sdp" };
                    return client.stream(Method::GET, &(path + extension), vec![], out);
                }
                (Method::GET, path, vec![])
            }
            Action::StepDown { if_active } => return step_down(&client, *if_active),
            Action::Events { since } => return super::events::follow(&client, *since, out),
            Action::Tap { out, .. } if is_standard_stream(out) && io::stdout().is_terminal() => {
                return Err(super::Usage(
                    "cannot write a binary capture to a terminal; name a file with --out, or pipe the output".into(),
                )
                .into());
            }
            Action::Tap { bearer, out } => {
                let no_inputs = [None, None];
                let mut capture = GrowingFile(Outputs::new(no_inputs).open(out)?);
                let path = path(["bearers", bearer, "tap"]);
                return client.stream(Method::GET, &path, vec![], &mut capture);
            }
        };
        match client.json(method, &path, body)? {
            Value::Null => Ok(()),
            answer => write_json(out, &answer),
        }
    }
}

fn step_down(client: &Client, if_active: bool) -> Result<()> {
    let is_from_standby = |error: &anyhow::Error| {
        error.downcast_ref().is_some_and(|refused: &Refused| refused.is_from_standby)
    };
    match client.json(Method::POST, "/v1/cluster/step-down", vec![]) {
        Err(error) if if_active && is_from_standby(&error) => Ok(()),
        result => result.map(drop),
    }
}

fn serve_console(client: Client, port: u16, out: &mut dyn Write) -> Result<()> {
    // Fail now if there is no sidecar, or if it is too old to have a console.
    client.stream(Method::GET, "/console/", vec![], &mut io::sink())?;
    let proxy = ConsoleProxy::bind(client, port)?;
    writeln!(out, "The console is at {}", proxy.url)?;
    writeln!(
        out,
        "Anyone on this host who has that address can read the console. Press Ctrl-C to stop."
    )?;
    out.flush()?;
    proxy.serve()
}

/// An output file that replaces its destination at the first write. The capture can then be read while it grows, and a
/// tap that is refused leaves an earlier capture untouched.
struct GrowingFile(OutputFile);

impl Write for GrowingFile {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        let written = self.0.write(octets)?;
        self.0.commit().map_err(io::Error::other)?;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

fn read_body(file: &Path) -> Result<Vec<u8>> {
    let input: Box<dyn Read> = match is_standard_stream(file) {
        true => Box::new(io::stdin()),
        false => Box::new(
            std::fs::File::open(file).context("cannot open the file with the request's body")?,
        ),
    };
    let mut body = Vec::new();
    // One octet beyond the limit is enough for the sidecar to refuse the body as too large.
    input.take(crate::api::BODY_LIMIT as u64 + 1).read_to_end(&mut body)?;
    Ok(body)
}
