//! The fuzz target that feeds corrupted messages to the client and the simple MB-SMF.

use super::transport::{Command, Input};
use super::{Client, SimpleMbsmf};
use crate::activation::fuzzing::{Stub, corrupt};
use crate::activation::sample::session_request;
use crate::clock::SECOND;
use crate::config::from_value;
use hyper::StatusCode;
use std::sync::Arc;

/// Runs a client against an MB-SMF. Each group of three octets in `script` is one step, which may
/// corrupt a message, advance the time, or change a wanted bearer. Purely random input would seldom
/// be JSON.
pub fn converse(script: &[u8]) {
    let table = serde_json::json!({ "url": "http://192.0.2.1", "notify_listen": "192.0.2.2:1" });
    let mut client =
        Client::new("c".into(), Arc::new(from_value(&table).expect("the table is valid")));
    let mut mbsmf = SimpleMbsmf::new(60);
    let mut now = 1_800_000_000 * SECOND;
    // The low three bits of `kind` choose the step: 0 corrupts a request, 1 a response and 2 a
    // notification, 3 advances the time, 4 changes a wanted bearer, 5 to 7 replace a response's status, and
    // 6 also fills its headers with the rest of the script. Every step also runs one round trip.
    for (index, &step @ [kind, at, value]) in script.as_chunks().0.iter().take(64).enumerate() {
        now += SECOND / 10 + if kind & 7 == 3 { u64::from(value) * SECOND } else { 0 };
        if kind & 7 == 4 {
            let gbr_kbps = u32::from(value & 3);
            let wanted = (gbr_kbps > 0).then(|| session_request(gbr_kbps, &[at.into()]));
            client.keeper.want(["a", "b"][usize::from(value >> 7)].into(), wanted);
        }
        mbsmf.expire(now, &mut Stub);
        for (_, body) in mbsmf.notifications.drain(..) {
            let mut body = body.to_string().into_bytes();
            corrupt(&mut body, step, 2);
            client.handle_input(now, Input::notification(body).0);
        }
        client.connect_if_due(now);
        client.process_and_send(now, &mut Stub);
        for command in client.take_commands() {
            let input = match command {
                Command::Connect { peer } => Input::Connected { peer },
                Command::Cancel { .. } => continue,
                Command::Send { id, mut request, .. } => {
                    corrupt(&mut request.body, step, 0);
                    let mut response = mbsmf.answer(now, &request, &mut Stub);
                    corrupt(&mut response.body, step, 1);
                    if kind & 7 >= 5 {
                        let status = 200 + u16::from(at & 3) * 100 + u16::from(value % 32);
                        response.status = StatusCode::from_u16(status).expect("this is a status");
                    }
                    if kind & 7 == 6 {
                        let rest = String::from_utf8_lossy(&script[3 * index + 3..]);
                        let mut lines = rest.lines().map(String::from);
                        response.location = lines.next();
                        response.retry_after = lines.next();
                        response.date = lines.next();
                    }
                    Input::Response { id, result: Ok(response) }
                }
            };
            client.handle_input(now, input);
        }
    }
}
