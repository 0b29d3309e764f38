//! Tests access control for the API. TLS and access by other users are tested in `scripts/checks/test_api_access.py`.

use crate::support::*;
use nix::sys::signal::Signal;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;

const TOKEN: &str = "quite-a-long-word-of-a-token";

/// Sends an HTTP request to the API's TCP port, and returns the whole response.
fn over_tcp(site: &Site, method_and_path: &str, authorization: &str, body: &str) -> String {
    let mut stream = TcpStream::connect(site.at(9470)).unwrap();
    let mut response = String::new();
    let head =
        format!("{method_and_path} HTTP/1.0\r\n{authorization}Content-Length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

/// Returns an HTTP Authorization header with `token`. This "bearer" has nothing to do with MBMS bearers.
fn bearer_token(token: &str) -> String {
    format!("Authorization: Bearer {token}\r\n")
}

fn start(site: &Site) -> Process {
    site.write("api.token", format!("{TOKEN}\r\n"));
    site.configure(&format!(
        "[api]\nlisten = '127.0.0.1:9470'\ntoken_file = 'api.token'\n{}",
        call(0, "")
    ));
    site.start("--log-level trace")
}

#[test]
fn on_tcp_nothing_is_read_or_changed_without_the_token() {
    let site = Site::new();
    let _sidecar = start(&site);
    let document = site.get("/v1/openapi.json");
    let wrong_headers = [
        "".into(),
        bearer_token(""),
        bearer_token(&TOKEN[1..]),
        format!("Authorization: Basic {TOKEN}\r\n"),
    ];
    let paths =
        document["paths"].as_object().unwrap().keys().map(|path| path.replace("{name}", "c0"));
    for path in paths
        .map(|path| path.replace("{member}", "m"))
        .chain(["/".into(), format!("/v1/status?access_token={TOKEN}")])
    {
        for (method, authorization) in
            ["GET", "PUT", "POST", "DELETE"].into_iter().zip(&wrong_headers)
        {
            let response = over_tcp(&site, &format!("{method} {path}"), authorization, "");
            assert!(response.contains(" 401 "), "{response}");
            assert!(response.contains("www-authenticate: Bearer"), "{response}");
            assert!(!response.contains("allow:"), "{response}");
        }
    }
    let right_header = format!("authorization: bearer {TOKEN}\r\n");
    assert!(over_tcp(&site, "GET /v1/calls/c0", &right_header, "").contains("sip:g0@x"));
    assert!(
        over_tcp(&site, "PUT /v1/keys/k", &right_header, &key_json(1).to_string())
            .contains(" 201 ")
    );
    assert!(!site.text("run.log").contains(TOKEN));
}

#[test]
fn on_tcp_a_reload_applies_a_new_token_and_keeps_the_old_one_if_the_new_is_invalid() {
    let site = Site::new();
    let sidecar = start(&site);
    let is_accepted =
        |token| over_tcp(&site, "GET /v1/keys", &bearer_token(token), "").contains(" 200 ");
    site.write("api.token", "");
    sidecar.signal(Signal::SIGHUP);
    site.wait_for_log("run", "reload refused");
    assert_eq!([TOKEN, ""].map(is_accepted), [true, false]);
    site.write("api.token", "another");
    sidecar.signal(Signal::SIGHUP);
    site.wait_for_log("run", "configuration reloaded");
    assert_eq!([TOKEN, "another"].map(is_accepted), [false, true]);
}

#[test]
fn configuration_that_would_leave_the_api_unprotected_is_refused() {
    let site = Site::new();
    site.write("token", TOKEN);
    site.write("empty", "\n");
    for (table, expected) in [
        ("listen = '127.0.0.1:9470'", "api.token_file: this setting is required"),
        (
            "listen = '0.0.0.0:9470'\ntoken_file = 'token'",
            "api.listen: on an address other than loopback",
        ),
        ("listen = '127.0.0.1:9470'\ntoken_file = 'empty'", "must hold one word"),
        ("listen = '127.0.0.1:9470'\ntoken_file = 'none'", "none: cannot read the file"),
        (
            "listen = '[::]:9470'\ntoken_file = 'token'\ntls_cert = 'token'",
            "api.tls_key: TLS needs both",
        ),
        (
            "listen = '[::]:9470'\ntoken_file = 'token'\ntls_cert = 'token'\ntls_key = 'token'",
            "holds no certificate",
        ),
    ] {
        site.write("mb2u.toml", format!("[api]\n{table}"));
        for ran in ["run --config mb2u.toml", "check --config mb2u.toml"]
            .map(|arguments| site.run(arguments))
        {
            assert_eq!(ran.code, 2, "{}", ran.err);
            assert!(ran.err.contains(expected), "{}", ran.err);
            assert!(!ran.err.contains(TOKEN), "{}", ran.err);
        }
    }
}

#[test]
fn control_group_owns_the_socket_and_a_warning_says_if_the_group_cannot_enter_the_directory() {
    let site = Site::new();
    site.configure("");
    let group = site.path("").metadata().unwrap().gid();
    let sidecar = site.start(&format!("--control-group {group}"));
    let socket = site.path("state/api").metadata().unwrap();
    assert_eq!((socket.mode() & 0o777, socket.gid()), (0o660, group));
    site.wait_for_log("run", "control_group cannot enter this");
    sidecar.stop();
    let ran = site.run("run --control-group no-such-group");
    assert_eq!(ran.code, 1, "{}", ran.err);
    assert!(ran.err.contains("there is no group \"no-such-group\""), "{}", ran.err);
}
