//! Fuzz targets that feed arbitrary input to the Diameter parser, the client and the simple BM-SC.

use super::diameter::Message;
use super::{Client, Connection, SimpleBmsc};
use crate::activation::fuzzing::{Stub, corrupt};
use crate::activation::sample::request;
use crate::clock::SECOND;
use crate::config::from_value;
use std::sync::Arc;

/// If the input parses as a message, checks that serializing and reparsing leaves it unchanged.
pub fn parse(stream: &[u8]) {
    if let Ok(Some((message, _))) = Message::parse(stream) {
        let mut written = Vec::new();
        message.write(&mut written);
        assert_eq!(Message::parse(&written), Ok(Some((message, written.len()))));
    }
}

/// Runs a client against a BM-SC. Each group of three octets in `script` is one step, which may
/// corrupt an octet in either direction, advance the time, or change a wanted bearer. Purely random
/// input would seldom get past the capabilities exchange.
pub fn converse(script: &[u8]) {
    let table =
        serde_json::json!({ "peer": "192.0.2.1:1", "origin_host": "a", "origin_realm": "b" });
    let config = Arc::new(from_value(&table).expect("the table is valid"));
    let mut now = 1_800_000_000 * SECOND;
    let address = [192, 0, 2, 1].into();
    let mut client = Client::new("c".into(), config, 1, now, 1);
    let mut bmsc = SimpleBmsc::new(now, 60, 1);
    let mut bmsc_connection = None;
    // The low three bits of `kind` choose the step: 0 corrupts the client's output, 1 corrupts the
    // BM-SC's output, 2 advances the time, and 3 changes a wanted bearer. Every step also runs one
    // round trip.
    for &step @ [kind, at, value] in script.as_chunks().0.iter().take(64) {
        now += SECOND / 10 + if kind & 7 == 2 { u64::from(value) * SECOND } else { 0 };
        if kind & 7 == 3 {
            let gbr_kbps = u32::from(value & 3);
            let wanted = (gbr_kbps > 0).then(|| request(gbr_kbps, &[at.into()]));
            client.keeper.want(["a", "b"][usize::from(value >> 7)].into(), wanted);
        }
        let connection = bmsc_connection.get_or_insert_with(|| {
            client.exchange.handle_connected(now, address);
            Connection::accepted(now, address, 30 * SECOND)
        });
        client.process_and_send(now, &mut Stub);
        let mut sent = client.exchange.take_output();
        corrupt(&mut sent, step, 0);
        connection.receive(&sent);
        bmsc.expire(now, [&mut *connection].into_iter(), &mut Stub);
        let served = bmsc.serve(now, connection, &mut Stub);
        let mut reply = std::mem::take(&mut connection.output);
        corrupt(&mut reply, step, 1);
        let received = client.exchange.receive(now, &reply);
        let timers = client.exchange.handle_timeout(now);
        if served.and(received).and(timers).is_err() {
            client.exchange.handle_closed();
            bmsc_connection = None;
        }
    }
}
