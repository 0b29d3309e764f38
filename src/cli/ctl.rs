//! `mb2u ctl`.

use super::flags::{is_standard_stream, write_json};
use super::outputs::Outputs;
use super::status;
use crate::api::{Client, path};
use crate::capture::OutputFile;
use crate::config::{Config, Overrides, Purpose};
use crate::runtime::control_socket_path;
use anyhow::{Context, Result};
use clap::{Subcommand, ValueEnum};
use hyper::Method;
use serde_json::Value;
use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

/// Where the systemd unit has it.
const PACKAGED_SOCKET: &str = "/run/mb2u/api";

#[derive(clap::Args)]
pub(super) struct Ctl {
    /// The sidecar's control socket [default: as for run, or /run/mb2u/api]
    #[arg(long, global = true, value_name = "PATH")]
    control_socket: Option<PathBuf>,
    /// The sidecar's configuration, to find the socket by
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The sidecar's state directory, to find the socket by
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
    collection: Collection,
    name: String,
    /// A member of that call
    #[arg(long, value_name = "NAME")]
    member: Option<String>,
}

#[derive(Subcommand)]
enum Action {
    /// Show the counters, bearers and live conversations
    Status {
        /// Print this call's own, as JSON
        #[arg(conflicts_with = "watch")]
        call: Option<String>,
        /// Show them again every second
        #[arg(long)]
        watch: bool,
        /// Print the API's JSON
        #[arg(long, conflicts_with = "watch")]
        json: bool,
    },
    /// Print one object, or all of a kind
    Get { collection: Collection, name: Option<String> },
    /// Create or replace an object
    Put {
        #[command(flatten)]
        address: Address,
        /// Its JSON
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Change some fields of a bearer or call
    Patch {
        collection: Collection,
        name: String,
        /// A JSON merge patch
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Make several changes, all or none
    Batch {
        /// A JSON list of {"method", "path", "body"}
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Pass on a handset's listening or suspension report
    Report {
        call: String,
        member: String,
        /// Its XML
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Remove an object
    Delete(Address),
    /// Start a call's conversations now
    Map { call: String },
    /// End a call's conversations
    Unmap { call: String },
    /// Page a call's group and end its conversations
    Unicast {
        call: String,
        /// Stay on unicast until `map` or the silence timer, though packets go on
        #[arg(long)]
        hold: bool,
    },
    /// Print what a bearer's SIP announcement must say
    Announcement {
        bearer: String,
        /// Print its XML body
        #[arg(long)]
        xml: bool,
        /// Print its SDP body
        #[arg(long, conflicts_with = "xml")]
        sdp: bool,
    },
    /// Make the active instance of a cluster hand over to a standby
    StepDown,
    /// Follow the events
    Events {
        /// Start after this event; 0 gives all that are kept
        #[arg(long, value_name = "ID")]
        since: Option<u64>,
    },
    /// Stream a bearer's datagrams as a capture, until interrupted
    Tap {
        bearer: String,
        /// The file to write, or - for a pipe such as `| wireshark -k -i -`
        #[arg(long, value_name = "FILE", default_value = "-")]
        out: PathBuf,
    },
}

impl Collection {
    fn name(self) -> &'static str {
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
    fn socket(&self) -> Result<PathBuf> {
        let mut runtime =
            Config::load_for(Purpose::Running, self.config.as_deref(), &Overrides::default())?
                .runtime;
        runtime.control_socket = self.control_socket.clone().or(runtime.control_socket);
        runtime.state_dir = self.state_dir.clone().or(runtime.state_dir);
        runtime.warning().inspect(|warning| tracing::warn!("{warning}"));
        let usual = control_socket_path(&runtime);
        let is_packaged = runtime.control_socket.is_none()
            && !usual.as_ref().is_ok_and(|path| path.exists())
            && self.state_dir.is_none();
        if is_packaged && Path::new(PACKAGED_SOCKET).parent().is_some_and(Path::exists) {
            Ok(PACKAGED_SOCKET.into())
        } else {
            usual
        }
    }

    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let client = Client(self.socket()?);
        let (method, path, body) = match &self.action {
            Action::Status { call: Some(call), .. } => {
                (Method::GET, path(["calls", call, "status"]), vec![])
            }
            Action::Status { json: true, .. } => (Method::GET, path(["status"]), vec![]),
            Action::Status { watch, .. } => return status::show(&client, *watch, out),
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
            Action::Delete(address) => (Method::DELETE, address.path(), vec![]),
            Action::Map { call } => (Method::POST, path(["calls", call, "map"]), vec![]),
            Action::Unmap { call } => (Method::POST, path(["calls", call, "unmap"]), vec![]),
            Action::Unicast { call, hold } => {
                (Method::POST, format!("{}?hold={hold}", path(["calls", call, "unicast"])), vec![])
            }
            Action::Announcement { bearer, xml, sdp } => {
                let path = path(["bearers", bearer, "announcement"]);
                if let Some(ending) = xml.then_some(".xml").or(sdp.then_some(".sdp")) {
                    return client.stream(Method::GET, &(path + ending), vec![], out);
                }
                (Method::GET, path, vec![])
            }
            Action::StepDown => (Method::POST, path(["cluster"]) + "/step-down", vec![]),
            Action::Events { since } => return super::events::follow(&client, *since, out),
            Action::Tap { out, .. } if is_standard_stream(out) && io::stdout().is_terminal() => {
                return Err(super::Usage(
                    "a capture is not for a terminal; give --out, or pipe it".into(),
                )
                .into());
            }
            Action::Tap { bearer, out } => {
                let mut capture = GrowingFile(Outputs::new([None, None]).open(out)?);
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

/// Replaces its destination with the first write, so that it can be read while it grows, and so that
/// a refused tap leaves an earlier capture alone.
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
        false => Box::new(std::fs::File::open(file).context("cannot open the file")?),
    };
    let mut body = Vec::new();
    input.take(crate::api::BODY_LIMIT as u64 + 1).read_to_end(&mut body)?;
    Ok(body)
}
