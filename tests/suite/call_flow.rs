//! Tests the call flow of TS 24.380 A.4.3: a conversation starts while clients 1 to 3 listen to the bearer and client 4
//! does not.

use crate::support::PacketKind::{Floor, Map, Media, Unmap};
use crate::support::*;
use serde_json::json;

/// Each value of `system`, with the RTCP APP name of its Maps and Unmaps.
const SYSTEMS: [(&str, &[u8; 4]); 2] = [("mbms", b"MCMC"), ("mbs", b"MCSC")];

/// Returns the datagrams that reach the sidecar in steps 4 to 24, followed by Floor Idle. A message for the three
/// clients who are not talking arrives three times.
fn downlink() -> Vec<Vec<u8>> {
    let per_client = [floor(TAKEN, 1), rtp(1, 0), rtp(1, 1), floor(IDLE, 2)]
        .into_iter()
        .flat_map(|datagram| std::iter::repeat_n(datagram, 3));
    [floor(REQUEST, 0), floor(GRANTED, 0)].into_iter().chain(per_client).collect()
}

/// Checks the packets that were broadcast, and those that client 4 received by unicast.
fn check_call_flow(app_name: &[u8; 4], on_air: &[InnerPacket], client_4: &[Vec<u8>]) {
    assert_eq!(kinds(on_air), [Map, Floor(TAKEN), Media, Media, Floor(IDLE), Unmap]);
    let (floor_port, floor_ssrc, media_port) = on_air[0].subchannel();
    assert_eq!(
        on_air.iter().map(|inner| inner.to.port()).collect::<Vec<_>>(),
        [40000, floor_port, media_port, media_port, floor_port, floor_port]
    );
    let map = &on_air[0].payload;
    let unmap = &on_air[5].payload;
    assert_eq!(
        (&map[8..12], &unmap[8..12], be32(&on_air[1].payload, 4)),
        (&app_name[..], &app_name[..], floor_ssrc)
    );
    assert_eq!(
        (field(map, GROUP_ID_FIELD), field(map, TMGI_FIELD)),
        (Some(&b"sip:g0@x"[..]), Some(&[0, 0, 0, 0x99, 0xf9, 7][..]))
    );
    assert_eq!(field(unmap, SUBCHANNEL_FIELD).is_some(), app_name == b"MCSC");
    assert_eq!(
        (media(on_air), client_4),
        (vec![rtp(1, 0), rtp(1, 1)], &[floor(TAKEN, 1), rtp(1, 0), rtp(1, 1), floor(IDLE, 2)][..])
    );
}

#[test]
fn the_standard_call_flow_works_on_a_virtual_clock() {
    for (system, app_name) in SYSTEMS {
        let members = (1..=4).map(|n| {
            format!("members.ue{n} = {{ media = '127.0.0.1:800{n}', listening = {} }}\n", n < 4)
        });
        let mut fixture =
            PipelineFixture::simple(&format!("system = '{system}'"), &members.collect::<String>());
        for datagram in &downlink() {
            _ = fixture.send(0, datagram);
        }
        fixture.command(0, mb2u::Order::Unmap);
        let (ports, client_4): (Vec<_>, Vec<_>) = fixture.take_unicast().into_iter().unzip();
        check_call_flow(app_name, &fixture.take_on_air(), &client_4);
        assert_eq!(ports, [8004; 4]);
    }
}

#[test]
fn the_standard_call_flow_works_over_sockets_and_the_api() {
    for (system, app_name) in SYSTEMS {
        let site = Site::new();
        site.configure("timers.map_repeat_ms = 60000");
        let _sidecar = site.start("");
        let mut bmsc = site.bmsc(0);
        let server = site.socket(7004);
        let client_4 = site.socket(8004);
        site.put(
            "/v1/bearers/b0",
            &site.table_as_json(&bearer(0, &format!("system = '{system}'"))),
        );
        site.put("/v1/calls/c0", &site.table_as_json(&call(0, "from = '127.0.0.1:7004'")));
        for n in 1..=4 {
            site.put(
                &format!("/v1/calls/c0/members/ue{n}"),
                &json!({ "media": site.at(8000 + n), "listening": n < 4 }),
            );
        }
        for datagram in &downlink() {
            server.send_to(datagram, site.at(5000)).unwrap();
        }
        assert_eq!(
            site.status_after_packets(14)["dropped"],
            json!({ "duplicate": 8, "floor_request": 1, "no_procedure": 1 })
        );
        assert_eq!(site.request("DELETE", "/v1/calls/c0", "").0, 204);
        check_call_flow(
            app_name,
            &[(); 6].map(|()| bmsc.next()),
            &[(); 4].map(|()| receive(&client_4)),
        );
    }
}
