//! Checks that a slow or resource-hungry API client, log reader or call does not block the rest of the sidecar.

use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::json;
use std::io::Write;
use std::process::{Command, Stdio};

#[test]
fn idle_and_stalled_connections_block_no_client_and_close_no_event_stream() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let sidecar = site.start_simple("", "", &format!("--metrics {}", site.at(9469)));
    let mut events = crate::api::open_event_stream(&site, "/v1/events", "");
    let open_stalled_connection = |n: usize| {
        let mut stream = std::os::unix::net::UnixStream::connect(site.path("state/api")).unwrap();
        let partial_requests =
            ["", "GET /v1/st", "PUT /v1/calls/x HTTP/1.1\r\nContent-Length: 9\r\n\r\n{"];
        stream.write_all(partial_requests[n % 3].as_bytes()).unwrap();
        stream
    };
    let _idle: Vec<_> = (0..300)
        .map(|n| (open_stalled_connection(n), std::net::TcpStream::connect(site.at(9469)).unwrap()))
        .collect();
    assert!(crate::api::scrape(&site, "/live").ends_with("live\n"));
    site.run_ok("ctl map c0");
    assert_eq!(events.next().unwrap()["event"], "mapped");
    sidecar.stop();
}

#[test]
fn an_unread_log_drops_lines_and_blocks_neither_events_nor_shutdown() {
    let site = Site::new();
    site.configure(&(bearer(0, "") + &call(0, "")));
    let _bmsc = site.bmsc(0);
    let mut command = site.command("run --config mb2u.toml");
    let sidecar = Process(command.stderr(Stdio::piped()).spawn().unwrap());
    eventually("the sidecar starts", || site.try_request("GET", "/v1/keys", "").is_ok());
    // Each of these keys is logged with a warning.
    let key_with_implied_roc = |n| {
        format!("[keys.k{n}]\nmaster_key = '{n:032x}'\nmaster_salt = '{n:024x}'\nroc = 'implied'\n")
    };
    site.configure(
        &(bearer(0, "") + &call(0, "") + &(0..6000).map(key_with_implied_roc).collect::<String>()),
    );
    sidecar.signal(Signal::SIGHUP);
    eventually("lines are dropped", || {
        site.get("/v1/status")["log_lines_dropped"].as_u64() > Some(0)
    });
    let events = crate::api::open_event_stream(&site, "/v1/events", "");
    for command in ["map", "unmap"] {
        site.run_ok(&format!("ctl {command} c0"));
    }
    assert_eq!(events.take(2).last().unwrap()["event"], "unmapped");
    sidecar.stop();
}

#[test]
fn calls_leave_descriptors_for_members_and_the_api() {
    let site = Site::new();
    site.configure(&bearer(0, ""));
    let start = |max_open_files: u32| {
        let mb2u = site
            .command(&format!("run --config mb2u.toml --workers 2 --metrics {}", site.at(9469)));
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("ulimit -n {max_open_files} && exec \"$0\" \"$@\"")])
            .arg(mb2u.get_program());
        shell
            .args(mb2u.get_args())
            .current_dir(site.path(""))
            .env("STATE_DIRECTORY", site.path("state"));
        let process = site.spawn("run", shell.env_remove("RUNTIME_DIRECTORY"));
        eventually("the sidecar starts", || site.try_request("GET", "/v1/keys", "").is_ok());
        process
    };
    let sidecar = start(128);
    let put = |n| {
        site.request(
            "PUT",
            &format!("/v1/calls/c{n}"),
            &site.table_as_json(&call(n, "")).to_string(),
        )
    };
    let (accepted_calls, refusal) =
        (0..128).map(|n| (n, put(n))).find(|(_, response)| response.0 != 201).unwrap();
    assert!(accepted_calls > 50);
    assert_eq!(refusal.0, 409);
    assert!(refusal.1["error"].as_str().unwrap().contains("open files"));
    let _idle: Vec<_> =
        (0..100).map(|_| std::net::TcpStream::connect(site.at(9469)).unwrap()).collect();
    site.put("/v1/calls/c0/members/m", &json!({ "media": site.at(8000) }));
    let member = site.socket(8000);
    site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
    assert_eq!(receive(&member), rtp(7, 0));
    assert!(crate::api::scrape(&site, "/live").ends_with("live\n"));
    drop(sidecar);
    let _sidecar = start(64);
    let applied = site.get("/v1/status")["calls"].as_u64().unwrap() as usize;
    assert!(applied > 0);
    assert_eq!(applied + site.set_aside().len(), usize::from(accepted_calls));
}
