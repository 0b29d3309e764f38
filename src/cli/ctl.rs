//! `mb2u ctl`.

use super::flags::{create, is_standard_stream, write_json};
use super::text::{count, counts, table};
use crate::api::{Client, path};
use crate::config::{Config, Overrides, Purpose};
use crate::runtime::control_socket_path;
use anyhow::{Context, Result};
use clap::{Subcommand, ValueEnum};
use hyper::Method;
use serde_json::Value;
use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Where the systemd unit has it.
const PACKAGED_SOCKET: &str = "/run/mb2u/api";
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
/// Rows of each table that `--watch` shows.
const WATCHED_ROWS: usize = 20;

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
    Announcement { bearer: String },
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
            Action::Status { json: true, .. } => (Method::GET, path(["status"]), vec![]),
            Action::Status { watch, .. } => return show_status(&client, *watch, out),
            Action::Get { collection, name } => {
                (Method::GET, path([collection.name()].into_iter().chain(name.as_deref())), vec![])
            }
            Action::Put { address, file } => (Method::PUT, address.path(), read_body(file)?),
            Action::Delete(address) => (Method::DELETE, address.path(), vec![]),
            Action::Map { call } => (Method::POST, path(["calls", call, "map"]), vec![]),
            Action::Unmap { call } => (Method::POST, path(["calls", call, "unmap"]), vec![]),
            Action::Unicast { call, hold } => {
                (Method::POST, format!("{}?hold={hold}", path(["calls", call, "unicast"])), vec![])
            }
            Action::Announcement { bearer } => {
                (Method::GET, path(["bearers", bearer, "announcement"]), vec![])
            }
            Action::Events { since } => {
                let query = since.map(|id| format!("?since={id}")).unwrap_or_default();
                return client.stream(Method::GET, &(path(["events"]) + &query), vec![], out);
            }
            Action::Tap { out, .. } if is_standard_stream(out) && io::stdout().is_terminal() => {
                return Err(super::Usage(
                    "a capture is not for a terminal; give --out, or pipe it".into(),
                )
                .into());
            }
            Action::Tap { bearer, out } => {
                return client.stream(
                    Method::GET,
                    &path(["bearers", bearer, "tap"]),
                    vec![],
                    &mut create(out, &[])?,
                );
            }
        };
        match client.json(method, &path, body)? {
            Value::Null => Ok(()),
            answer => write_json(out, &answer),
        }
    }
}

fn read_body(file: &Path) -> Result<Vec<u8>> {
    let input: Box<dyn Read> = match is_standard_stream(file) {
        true => Box::new(io::stdin()),
        false => Box::new(std::fs::File::open(file).context("cannot open the file of JSON")?),
    };
    let mut body = Vec::new();
    input.take(crate::api::BODY_LIMIT as u64 + 1).read_to_end(&mut body)?;
    Ok(body)
}

fn show_status(client: &Client, watch: bool, out: &mut dyn Write) -> Result<()> {
    loop {
        let status = client.json(Method::GET, &path(["status"]), vec![])?;
        let redraws = watch && io::stdout().is_terminal();
        let text = describe(&status, if redraws { WATCHED_ROWS } else { usize::MAX });
        writeln!(out, "{}{text}", if redraws { CLEAR_SCREEN } else { "" })?;
        if !watch {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn describe(status: &Value, most_rows: usize) -> String {
    let number = |value: &Value| value.as_u64().unwrap_or(0);
    let text = |value: &Value| value.as_str().unwrap_or("-").to_string();
    let kbps = |value: &Value| value.as_f64().map_or("-".into(), |kbps| format!("{kbps:.1}"));
    let entries = |value| Value::as_object(value).into_iter().flatten();
    let [arrived, forwarded, kernel, calls] =
        ["packets_in", "packets_forwarded", "kernel_dropped", "calls"]
            .map(|name| count(number(&status[name])));
    let dropped =
        counts(entries(&status["dropped"]).map(|(reason, packets)| (&**reason, number(packets))));
    let mut page =
        format!("{calls} calls; {arrived} packets in, {forwarded} forwarded, dropped: {dropped}\n");
    page += &format!(
        "{kernel} dropped by the kernel; latency p50 {} us, p99 {} us; io: {}\n\n",
        status["latency_us"]["p50"],
        status["latency_us"]["p99"],
        text(&status["io"])
    );
    let bearers = entries(&status["bearers"]).take(most_rows).map(|(name, it)| {
        let header =
            super::text::ratio(number(&it["header_octets_after"]), number(&it["media_packets"]));
        let lost =
            entries(&it["lost"]).chain(entries(&it["refused"])).map(|loss| number(loss.1)).sum();
        let bmsc = if it["reachable"] == true { "ok" } else { "UNREACHABLE" }.into();
        let [rate, admitted, budget] =
            ["rate_kbps", "admitted_kbps", "gbr_kbps"].map(|name| kbps(&it[name]));
        [
            name.clone(),
            text(&it["area"]),
            bmsc,
            it["conversations"].to_string(),
            it["cids_in_use"].to_string(),
            rate,
            admitted,
            budget,
            format!("{header:.1}"),
            count(lost),
        ]
    });
    page += &table(
        [
            "bearer", "area", "BM-SC", "groups", "CIDs", "kbit/s", "admitted", "budget", "header",
            "lost",
        ],
        3,
        bearers,
    );
    let conversations = status["conversations"].as_array().map_or(&[][..], Vec::as_slice);
    let rows = conversations.iter().take(most_rows).map(|it| {
        ["call", "group", "area", "state", "bearer", "media", "urgency", "priority"]
            .map(|name| text(&it[name]))
    });
    page += &format!(
        "\n{}",
        table(
            ["call", "group", "area", "state", "bearer", "subchannel", "urgency", "priority"],
            7,
            rows
        )
    );
    if conversations.len().max(entries(&status["bearers"]).count()) > most_rows {
        page += "(more rows without --watch)\n";
    }
    for problem in status["set_aside"].as_array().into_iter().flatten() {
        page += &format!("Set aside: {}\n", text(problem));
    }
    for (key, spent) in entries(&status["keys_running_out"]) {
        page += &format!(
            "Key {key:?} has spent {:.0}% of its life; replace it\n",
            100.0 * spent.as_f64().unwrap_or(1.0)
        );
    }
    if let Some(problem) = status["xdp_problem"].as_str() {
        page += &format!("No AF_XDP: {problem}\n");
    }
    if let Some(error) = status["reload_error"].as_str() {
        page += &format!("The last reload was refused: {error}\n");
    }
    page
}
