//! `mb2u ctl status`, for people.

use super::text::{count, counts, ratio, table};
use crate::api::{Client, path};
use anyhow::Result;
use hyper::Method;
use serde_json::Value;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
/// Rows of each table that `--watch` shows.
const WATCHED_ROWS: usize = 20;

pub(super) fn show(client: &Client, watch: bool, out: &mut dyn Write) -> Result<()> {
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
    let text = |value: &Value| match value {
        Value::Number(number) => number.to_string(),
        _ => value.as_str().unwrap_or("-").to_string(),
    };
    let kbps = |value: &Value| value.as_f64().map_or("-".into(), |kbps| format!("{kbps:.1}"));
    let entries = |value| Value::as_object(value).into_iter().flatten();
    let [arrived, forwarded, kernel, calls] =
        ["packets_in", "packets_forwarded", "kernel_dropped", "calls"]
            .map(|name| count(number(&status[name])));
    let dropped =
        counts(entries(&status["dropped"]).map(|(reason, packets)| (&**reason, number(packets))));
    let mut page =
        format!("{calls} calls; {arrived} packets in, {forwarded} forwarded, dropped: {dropped}\n");
    if let cluster @ Value::Object(_) = &status["cluster"] {
        let standbys =
            Vec::from_iter(cluster["standbys"].as_array().into_iter().flatten().map(text));
        let [instance, role, name, active] =
            [&cluster["instance"], &status["role"], &cluster["name"], &cluster["active"]].map(text);
        let standbys = if standbys.is_empty() { "NONE".into() } else { standbys.join(", ") };
        page +=
            &format!("{instance} is {role} in {name}; active: {active}; standbys: {standbys}\n");
        page.extend(
            cluster["problem"].as_str().map(|problem| format!("ETCD IS LOST: {problem}\n")),
        );
    }
    page += &format!(
        "{kernel} dropped by the kernel; latency p50 {} us, p99 {} us; io: {}\n\n",
        status["latency_us"]["p50"],
        status["latency_us"]["p99"],
        text(&status["io"])
    );
    let bearers = entries(&status["bearers"]).take(most_rows).map(|(name, it)| {
        let header = ratio(number(&it["header_octets_after"]), number(&it["media_packets"]));
        let lost =
            entries(&it["lost"]).chain(entries(&it["refused"])).map(|loss| number(loss.1)).sum();
        let bmsc = match it["activation"]["state"].as_str() {
            Some(state) if it["active"] == false => state.to_uppercase(),
            _ if it["reachable"] == false => "UNREACHABLE".into(),
            Some(state @ "changing") => state.into(),
            _ => "ok".into(),
        };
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
    let links = entries(&status["mb2c"]).map(|(name, it)| ("MB2-C", name, &it["problem"]));
    let bearers = entries(&status["bearers"]);
    let bearers = bearers.map(|(name, it)| ("Bearer", name, &it["activation"]["problem"]));
    for (what, name, problem) in links.chain(bearers).filter(|it| it.2.is_string()).take(most_rows)
    {
        page += &format!("{what} {name:?}: {}\n", text(problem));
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
