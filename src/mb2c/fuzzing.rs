//! Any octets, as the parser, the client and the simple BM-SC get them.

use super::diameter::Message;
use super::sample::request;
use super::{Client, Connection, Sidecar, SimpleBmsc, Tunnels};
use crate::clock::SECOND;
use crate::config::{Grant, Name, from_value};
use crate::pipeline::{Activation, Event};
use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

struct Nowhere;

impl Sidecar for Nowhere {
    fn store(&mut self, _: &BTreeMap<Name, Option<String>>) -> Result<(), String> {
        Ok(())
    }

    fn put_in_force(&mut self, _: &Name, _: Option<&Grant>) -> Result<(), String> {
        Ok(())
    }

    fn show(&mut self, _: &Name, _: Option<Activation>, _: Vec<Event>) {}
}

impl Tunnels for Nowhere {
    fn open(&mut self, _: &[u16]) -> io::Result<SocketAddr> {
        Ok(([192, 0, 2, 1], 6000).into())
    }

    fn close(&mut self, _: SocketAddr) {}

    fn tell(&mut self, _: String) {}
}

/// What parses must come back the same from its own octets.
pub fn parse(stream: &[u8]) {
    if let Ok(Some((message, _))) = Message::parse(stream) {
        let mut written = Vec::new();
        message.write(&mut written);
        assert_eq!(Message::parse(&written), Ok(Some((message, written.len()))));
    }
}

/// A client and a BM-SC talk, and each three octets of `script` change one octet between them or let
/// time pass. Chance alone would seldom get past the capabilities.
pub fn converse(script: &[u8]) {
    let table =
        serde_json::json!({ "peer": "192.0.2.1:1", "origin_host": "a", "origin_realm": "b" });
    let config = Arc::new(from_value(&table).expect("the table is valid"));
    let (mut now, address) = (1_800_000_000 * SECOND, [192, 0, 2, 1].into());
    let (mut client, mut bmsc) =
        (Client::new("c".into(), config, 1, now, 1), SimpleBmsc::new(now, 60, 1));
    let mut far_end = None;
    for &[kind, at, value] in script.as_chunks().0.iter().take(64) {
        let change = |bytes: &mut Vec<u8>, when: u8| {
            let at = (usize::from(kind >> 3) << 8 | usize::from(at)) % bytes.len().max(1);
            bytes.get_mut(at).filter(|_| kind & 7 == when).into_iter().for_each(|it| *it = value);
        };
        now += SECOND / 10 + if kind & 7 == 2 { u64::from(value) * SECOND } else { 0 };
        if kind & 7 == 3 {
            let gbr_kbps = u32::from(value & 3);
            let wanted = (gbr_kbps > 0).then(|| request(gbr_kbps, &[at.into()]));
            client.want(["a", "b"][usize::from(value >> 7)].into(), wanted);
        }
        let connection = far_end.get_or_insert_with(|| {
            client.exchange.connected(now, address);
            Connection::accepted(now, address, 30 * SECOND)
        });
        client.act(now, &mut Nowhere);
        let mut sent = client.exchange.take_output();
        change(&mut sent, 0);
        connection.receive(&sent);
        bmsc.expire(now, [&mut *connection].into_iter(), &mut Nowhere);
        let served = bmsc.serve(now, connection, &mut Nowhere);
        let mut back = std::mem::take(&mut connection.output);
        change(&mut back, 1);
        let received = client.exchange.receive(now, &back);
        if served.and(received).and(client.exchange.handle_timeout(now)).is_err() {
            client.exchange.closed();
            far_end = None;
        }
    }
}
