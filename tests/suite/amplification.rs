//! Checks that no datagram and no configuration can cause unbounded output.

use crate::support::*;
use mb2u::srtp::Ledgers;
use mb2u::{Config, Output, Pipeline};
use serde_json::json;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

#[test]
fn only_eight_floor_messages_per_datagram_are_processed_and_the_rest_are_counted() {
    let members: String =
        (0..500).map(|n| format!("members.m{n}.media = '127.0.0.1:{}'\n", 8000 + n)).collect();
    let mut fixture = PipelineFixture::simple("", &members);
    fixture.send(0, &floor(TAKEN, 0)).unwrap();
    let _earlier = (fixture.take_on_air(), fixture.take_unicast());
    let idle = |number: u16| {
        let header = [0x80 | ACK_WANTED | IDLE, RTCP_APP, 0, 3];
        [&header[..], &SERVER_SSRC.to_be_bytes(), b"MCPT", &[8, 2], &number.to_be_bytes()].concat()
    };
    fixture.send(0, &(1..=3700).flat_map(idle).collect::<Vec<_>>()).unwrap();
    // Each accepted message goes to every member, and the sender gets a Floor Ack for it.
    assert_eq!((fixture.take_on_air().len(), fixture.take_unicast().len()), (8, 8 * 501));
    let status = fixture.status();
    assert_eq!((status.packets_in, status.floor_messages_over_limit), (2, 3692));
}

/// Returns the TOML line of a member whose media goes to `port`.
fn member_at(port: u16) -> String {
    format!("members.m.media = '127.0.0.1:{port}'")
}

#[test]
fn a_forwarding_loop_in_the_configuration_is_refused() {
    let refusal = |calls: &[String]| {
        let text = keys([1]) + &bearer(0, "") + &calls.concat();
        Config::from_toml(&text).err().map(|error| error.to_string())
    };
    let encrypting = |n, to| call(n, &format!("media_key = 'k1'\n{}", member_at(to)));
    let plain = |n, to| call(n, &member_at(to));
    for listen in ["0.0.0.0:5000", "[::]:5000"] {
        let sends_to_itself =
            call(0, &format!("listen = '{listen}'\nfrom = 'any'\n{}", member_at(5000)));
        assert!(refusal(&[sends_to_itself]).unwrap().contains("the call's own port"));
    }
    for calls in [
        vec![encrypting(0, 5001), plain(1, 5000)],
        vec![plain(0, 5001), encrypting(1, 5000)],
        vec![plain(0, 5001), encrypting(1, 5002), plain(2, 5000)],
    ] {
        let refusal = refusal(&calls).unwrap();
        assert!(refusal.contains("members.m.media"), "{refusal}");
        assert!(refusal.contains("in a loop"), "{refusal}");
    }
    let accepts_only_another_sender = call(1, &format!("from = '192.0.2.1'\n{}", member_at(5000)));
    for calls in [
        vec![encrypting(0, 5001), plain(1, 5002), call(2, "")],
        vec![plain(0, 5001), plain(1, 5000), encrypting(2, 5000)],
        vec![encrypting(0, 5001), accepts_only_another_sender],
    ] {
        // These are accepted: they have no loop, or no call in the loop encrypts.
        assert_eq!(refusal(&calls), None);
    }
}

/// Two sidecars that forward to each other. Sidecar `n` has call `n`, and sends from port 7100 + `n`.
struct SidecarLoop {
    sidecars: Vec<Pipeline>,
    now: Duration,
    /// How many datagrams have gone to each sidecar's BM-SC.
    broadcast: [usize; 2],
}

impl SidecarLoop {
    /// Configures each sidecar's call with three members, all at the address of the other sidecar's call.
    fn new(extra: [&str; 2]) -> Self {
        let sidecar = |n: u16| {
            let member = |name| {
                format!(
                    "members.{name} = {{ media = '127.0.0.1:{}', floor_ssrc = {name} }}\n",
                    5001 - n
                )
            };
            let fields = [1, 2, 3].map(member).concat() + extra[usize::from(n)];
            let config = Config::from_toml(&(keys(1..=2) + &bearer(n, "") + &call(n, &fields)));
            Pipeline::new(&config.unwrap(), &Ledgers::in_memory()).unwrap()
        };
        Self { sidecars: (0..2).map(sidecar).collect(), now: Duration::ZERO, broadcast: [0; 2] }
    }

    /// Sends a burst of packets to the first sidecar, and runs both sidecars until no packet is in flight.
    fn send(&mut self, burst: impl IntoIterator<Item = Vec<u8>>) {
        let from_server = |packet| (local(7004), local(5000), packet);
        let mut in_flight: VecDeque<(SocketAddr, _, _)> =
            burst.into_iter().map(from_server).collect();
        let mut steps_left = 20 * in_flight.len();
        while let Some((from, to, packet)) = in_flight.pop_front() {
            steps_left = steps_left.checked_sub(1).expect("packets keep circulating");
            let n = to.port() - 5000;
            let mut out = Output::default();
            let _ = self.sidecars[usize::from(n)].receive(self.now, to, from, &packet, &mut out);
            for sent in out.iter() {
                match sent.destination.port() {
                    6000.. => self.broadcast[usize::from(n)] += 1,
                    _ => in_flight.push_back((
                        local(7100 + n),
                        sent.destination,
                        sent.payload.into(),
                    )),
                }
            }
        }
        self.now += Duration::from_millis(20);
    }
}

#[test]
fn a_loop_through_another_sidecar_is_broken_and_the_call_continues() {
    let first_key = "media_key = 'k1'";
    let second_key = "media_key = 'k2'";
    for extra in [[first_key, second_key], [first_key, ""], ["", second_key], ["", ""]] {
        let mut sidecar_loop = SidecarLoop::new(extra);
        for frame in 0..300 {
            sidecar_loop.send([rtp(7, frame)]);
        }
        // This burst is longer than a call's history for detecting duplicates.
        sidecar_loop.send((300..2300).map(|frame| rtp(7, frame)));
        let status = sidecar_loop.sidecars[0].status(sidecar_loop.now);
        assert_eq!(status.bearers["b0"].media_packets, 2300, "{extra:?}");
        assert!(status.dropped["loop"] >= 2000, "{extra:?}: {:?}", status.dropped);
    }
}

#[test]
fn a_burst_of_floor_control_does_not_circulate_in_a_loop() {
    let mut sidecar_loop = SidecarLoop::new(["", ""]);
    sidecar_loop.send((0..200).map(|number| floor_with_talker(TAKEN, number, number.into())));
    // One Map, and each of the 200 floor messages once.
    assert_eq!(sidecar_loop.broadcast[0], 201);
}

#[test]
fn unicast_that_a_member_sends_back_is_dropped_and_logged() {
    let site = Site::on_loopback();
    let _sidecar = site.start_simple("", "media_key = 'k1'", "");
    let _bmsc = site.bmsc(0);
    let talker = site.socket(7004);
    let relay = site.socket(8000);
    let refusal = site.request(
        "PUT",
        "/v1/calls/c0/members/m",
        &json!({ "media": site.at(5000) }).to_string(),
    );
    assert_eq!(refusal.0, 400, "{}", refusal.1);
    site.put("/v1/calls/c0/members/m", &json!({ "media": site.at(8000) }));
    talker.send_to(&rtp(7, 0), site.at(5000)).unwrap();
    relay.send_to(&receive(&relay), site.at(5000)).unwrap();
    assert_eq!(site.status_after_packets(2)["bearers"]["b0"]["media_packets"], 1);
    assert_eq!(site.get("/v1/calls/c0/status")["dropped"], json!({ "loop": 1 }));
    site.wait_for_log("run", "that looped back to the call");
}
