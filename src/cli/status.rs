//! `mb2u ctl status`: formats the API's status as text and tables.

use super::screen::{Screen, Status};
use super::table::Table;
use super::text::{ABOUT_DROP_REASONS, count, named_counts, ratio};
use crate::api::{Client, path, with_query};
use crate::config::{MbsArea, from_value};
use crate::console::Show;
use anyhow::Result;
use clap::ValueEnum;
use hyper::Method;
use serde_json::Value;
use std::io::Write;
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread;
use std::time::Duration;

/// The interval between refreshes with `--watch`.
const PERIOD: Duration = Duration::from_secs(1);
/// The columns of the table of conversations.
const CONVERSATION_FIELDS: [&str; 10] = [
    "call",
    "group",
    "area",
    "state",
    "bearer",
    "media",
    "urgency",
    "talker",
    "listeners",
    "priority",
];
const BEARER_LEGEND: &str = "
kbit/s     the bearer's bit rate in the last second
admitted   the bandwidth reserved for the bearer's conversations, in kbit/s
GBR        the bearer's guaranteed bit rate, in kbit/s
hdr bytes  the mean size of a media packet's headers, after compression
lost       the number of packets that the bearer refused or could not send
";

#[derive(clap::Args)]
pub(super) struct FilterFlags {
    /// List only the conversations with this text in their call, group, talker, area or bearer
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// List only the conversations in this area
    #[arg(long)]
    area: Option<String>,
    /// List only some conversations
    #[arg(long, value_name = "WHICH")]
    show: Option<Show>,
}

impl FilterFlags {
    /// Returns the API's path for the filtered status.
    pub fn path(&self) -> String {
        let show = self.show.and_then(|show| show.to_possible_value());
        let show = show.as_ref().map(|show| show.get_name());
        with_query(
            path(["status"]),
            [("search", self.search.as_deref()), ("area", self.area.as_deref()), ("show", show)],
        )
    }
}

fn fetch_status(client: &Client, path: &str) -> Result<Value> {
    client.json(Method::GET, path, vec![])
}

/// Polls the status on another thread, because a request to a hung sidecar blocks instead of failing.
fn poll_status(client: Client, path: String) -> Receiver<Result<Value>> {
    let (sender, answers) = sync_channel(0);
    thread::spawn(move || {
        loop {
            thread::sleep(PERIOD);
            let Ok(()) = sender.send(fetch_status(&client, &path)) else { break };
        }
    });
    answers
}

pub(super) fn show(client: &Client, path: String, watch: bool, out: &mut dyn Write) -> Result<()> {
    let mut status = describe(&fetch_status(client, &path)?);
    let mut is_fresh = true;
    let Client(socket_path) = client;
    let answers = if watch { Some(poll_status(Client(socket_path.clone()), path)) } else { None };
    loop {
        let waiting = "Waiting for the sidecar, which does not answer.";
        // The terminal's size is read for each refresh, because the user may resize the window.
        let screen = if watch { Screen::of_stdout() } else { None };
        match screen {
            Some(screen) => {
                let notice = if is_fresh { None } else { Some(waiting) };
                out.write_all(screen.draw(notice, &status).as_bytes())?
            }
            None if is_fresh => writeln!(out, "{}", status.in_full())?,
            None => writeln!(out, "{waiting}")?,
        }
        out.flush()?;
        let Some(answers) = &answers else { return Ok(()) };
        let answer = answers.recv_timeout(3 * PERIOD).ok().and_then(Result::ok);
        is_fresh = answer.is_some();
        if let Some(answer) = answer {
            status = describe(&answer);
        }
    }
}

fn describe(status: &Value) -> Status {
    let number = |value: &Value| value.as_u64().unwrap_or(0);
    let text = |value: &Value| match value {
        Value::Number(number) => number.to_string(),
        _ => value.as_str().unwrap_or("-").to_string(),
    };
    let kbps = |value: &Value| value.as_f64().map_or("-".into(), |kbps| format!("{kbps:.1}"));
    let entries = |value| Value::as_object(value).into_iter().flatten();
    let [arrived, forwarded, kernel, calls] =
        ["packets_in", "packets_forwarded", "kernel_dropped", "calls"]
            .map(|name| count(number(&status[name])));
    let dropped = named_counts(
        entries(&status["dropped"]).map(|(reason, packets)| (&**reason, number(packets))),
    );
    let mut totals =
        format!("{calls} calls; {arrived} packets in, {forwarded} forwarded, dropped: {dropped}\n");
    if let cluster @ Value::Object(_) = &status["cluster"] {
        let list = |field: &str| cluster[field].as_array().into_iter().flatten();
        let standby = |name: &Value| {
            let is_unhealthy = list("unhealthy_standbys").any(|unhealthy| unhealthy == name);
            text(name) + if is_unhealthy { " (UNHEALTHY)" } else { "" }
        };
        let standbys = Vec::from_iter(list("standbys").map(standby));
        let [instance, role, name, active] =
            [&cluster["instance"], &status["role"], &cluster["name"], &cluster["active"]].map(text);
        let standbys = if standbys.is_empty() { "NONE".into() } else { standbys.join(", ") };
        // The previous release does not report its lease.
        let lease =
            cluster["granted_lease_s"].as_u64().map(|seconds| format!("; lease: {seconds} s"));
        let lease = lease.unwrap_or_default();
        totals += &format!(
            "{instance} is {role} in {name}; active: {active}; standbys: {standbys}{lease}\n"
        );
        if let Some(problem) = cluster["problem"].as_str() {
            totals += &format!("ETCD IS UNREACHABLE: {problem}\n");
        }
        for warning in list("warnings") {
            totals += &format!("WARNING: {}\n", text(&warning["message"]));
        }
    }
    let io = if status["io"] == "xdp" { "AF_XDP" } else { "UDP sockets" };
    let xdp_mode = if status["xdp_zero_copy"] == true { " (zero copy)" } else { "" };
    totals += &format!(
        "{kernel} dropped by the kernel; latency p50 {} us, p99 {} us; using {io}{xdp_mode}\n",
        status["latency_us"]["p50"], status["latency_us"]["p99"],
    );
    if let shed @ 1.. = number(&status["unicast_shed"]) {
        totals += &format!("{} datagrams for members were shed under overload\n", count(shed));
    }
    let bearers = entries(&status["bearers"]).map(|(name, bearer)| {
        let mean_header_octets =
            ratio(number(&bearer["header_octets_after"]), number(&bearer["media_packets"]));
        let lost = entries(&bearer["lost"])
            .chain(entries(&bearer["refused"]))
            .map(|(_, packets)| number(packets))
            .sum();
        let bmsc = match bearer["activation"]["state"].as_str() {
            Some(state) if bearer["active"] == false => state.to_uppercase(),
            _ if bearer["reachable"] == false => "UNREACHABLE".into(),
            Some(state @ "changing") => state.into(),
            _ => "ok".into(),
        };
        let [rate, admitted, gbr] =
            ["rate_kbps", "admitted_kbps", "gbr_kbps"].map(|name| kbps(&bearer[name]));
        vec![
            name.clone(),
            text(&bearer["area"]),
            bmsc,
            bearer["conversations"].to_string(),
            bearer["cids_in_use"].to_string(),
            rate,
            admitted,
            gbr,
            format!("{mean_header_octets:.1}"),
            count(lost),
        ]
    });
    let header = [
        "bearer",
        "area",
        "BM-SC",
        "groups",
        "CIDs",
        "kbit/s",
        "admitted",
        "GBR",
        "hdr bytes",
        "lost",
    ];
    // On a narrow terminal, `area`, `admitted` and `hdr bytes` are left out, in that order.
    let bearer_table =
        Table::new(&header, 3, bearers).with_name_columns(2).with_optional_columns(&[1, 6, 8]);
    let conversations =
        status["conversations"].as_array().into_iter().flatten().map(|conversation| {
            let cell = |name: &str| match (name, &conversation[name]) {
                ("talker", Value::Null) if conversation["talking"] == true => "unknown".into(),
                (_, value) => text(value),
            };
            CONVERSATION_FIELDS.map(cell).into()
        });
    let header = CONVERSATION_FIELDS.map(|name| if name == "media" { "subchannel" } else { name });
    // On a narrow terminal, `area`, `priority`, `subchannel`, `talker` and `listeners` are left out, in that order.
    let tables = [
        bearer_table,
        Table::new(&header, 8, conversations)
            .with_name_columns(5)
            .with_optional_columns(&[2, 9, 5, 7, 8]),
    ];
    let mut legend = String::from(BEARER_LEGEND);
    if entries(&status["dropped"]).next().is_some() {
        legend += ABOUT_DROP_REASONS;
    }
    let mut problems = String::new();
    if let waiting @ 1.. = number(&status["conversations_waiting"]) {
        problems += &format!(
            "Conversations that are waiting for a bearer with capacity, and use unicast meanwhile: {}\n",
            count(waiting)
        );
    }
    let links = entries(&status["mb2c"]).map(|(name, link)| ("MB2-C", name, &link["problem"]));
    let links = links
        .chain(entries(&status["mbsmf"]).map(|(name, link)| ("MB-SMF", name, &link["problem"])));
    let bearers = entries(&status["bearers"]);
    let bearers = bearers.map(|(name, bearer)| ("Bearer", name, &bearer["activation"]["problem"]));
    for (what, name, problem) in links.chain(bearers).filter(|(_, _, problem)| problem.is_string())
    {
        problems += &format!("{what} {name:?}: {}\n", text(problem));
    }
    for (name, bearer) in entries(&status["bearers"]) {
        if let Ok(area) = from_value::<MbsArea>(&bearer["activation"]["reduced_area"]) {
            problems += &format!("Bearer {name:?}: the MB-SMF has reduced the area to {area}\n");
        }
    }
    for problem in status["set_aside"].as_array().into_iter().flatten() {
        problems += &format!("Set aside: {}\n", text(problem));
    }
    for (key, used_fraction) in entries(&status["keys_running_out"]) {
        problems += &format!(
            "Key {key:?} has used {:.0}% of its SRTP or SRTCP indexes; replace it\n",
            100.0 * used_fraction.as_f64().unwrap_or(1.0)
        );
    }
    if let workers @ 1.. = number(&status["workers_overloaded"]) {
        problems += &format!(
            "Overloaded workers, which drop the packets of the lowest-priority calls: {workers}\n"
        );
    }
    if let Some(problem) = status["xdp_problem"].as_str() {
        problems += &format!("AF_XDP is not in use: {problem}\n");
    }
    if let Some(problem) = status["history"]["problem"].as_str() {
        problems += &format!("The history cannot be written: {problem}\n");
    }
    if let missed @ 1.. = number(&status["history"]["missed"]) {
        problems += &format!(
            "Bursts, events and changes that are missing from the history: {}\n",
            count(missed)
        );
    }
    if let Some(error) = status["reload_error"].as_str() {
        problems += &format!("The last reload was refused: {error}\n");
    }
    Status { totals, tables, legend, problems }
}
