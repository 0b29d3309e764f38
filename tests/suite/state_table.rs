//! Tests each row of the conversation's state table (TS 24.380 10.2), with the default timers. T15 ends a silent
//! conversation after 30 s, and T16 repeats the Map every 500 ms.

use crate::support::PacketKind::{Floor, Map, Media, Paging, Unmap};
use crate::support::*;
use mb2u::{DropReason, Order, State};

/// Returns a fixture whose conversation was started at time 0 by a Floor Taken with sequence number 10.
fn active() -> PipelineFixture {
    let mut fixture = PipelineFixture::simple("", "");
    fixture.send(0, &floor(TAKEN, 10)).unwrap();
    fixture.take_on_air();
    fixture.take_events();
    fixture
}

/// Returns the times, in milliseconds, at which the packets of one kind were sent.
fn times(packets: &[InnerPacket], kind: PacketKind) -> Vec<u64> {
    packets.iter().filter(|inner| inner.kind() == kind).map(|inner| inner.ms).collect()
}

#[test]
fn when_idle_rtp_is_forwarded_after_a_map() {
    let mut fixture = PipelineFixture::simple("", "");
    fixture.send(0, &rtp(1, 0)).unwrap();
    let on_air = fixture.take_on_air();
    assert_eq!((kinds(&on_air), media(&on_air)), (vec![Map, Media], vec![rtp(1, 0)]));
    assert_eq!(
        [on_air[0].to, on_air[1].to].map(|to| to.to_string()),
        ["239.10.0.1:40000", "239.10.0.2:40002"]
    );
    assert_eq!((be32(&on_air[0].payload, 4), on_air[0].subchannel().2), (0x1122_3344, 40002));
    // The inner packet has DF set, an IP-ID of zero, and no UDP checksum.
    assert_eq!((&on_air[1].ip[4..8], &on_air[1].ip[26..28]), (&[0, 0, 0x40, 0][..], &[0, 0][..]));
    assert_eq!(fixture.take_events(), ["mapped c0 b0"]);
}

#[test]
fn when_idle_a_floor_request_a_floor_taken_or_a_map_command_sends_a_map() {
    let mut fixture = PipelineFixture::simple("", "");
    assert_eq!(
        (fixture.send(0, &floor(REQUEST, 0)), kinds(&fixture.take_on_air())),
        (Err(DropReason::FloorRequest), vec![Map])
    );
    let mut fixture = PipelineFixture::simple("", "");
    assert_eq!(
        (fixture.send(0, &floor(TAKEN, 0)), kinds(&fixture.take_on_air())),
        (Ok(()), vec![Map, Floor(TAKEN)])
    );
    let mut fixture = PipelineFixture::simple("", "");
    assert_eq!((fixture.command(0, Order::Map), kinds(&fixture.take_on_air())), (true, vec![Map]));
}

#[test]
fn when_idle_a_conversation_stays_on_unicast_if_there_is_no_bandwidth() {
    let mut fixture = PipelineFixture::simple("gbr_kbps = 10", "");
    assert_eq!(
        [0, 1].map(|frame| fixture.send(0, &rtp(1, frame))),
        [Err(DropReason::NoSubchannel); 2]
    );
    assert_eq!(
        (fixture.take_on_air().len(), fixture.take_events()),
        (0, vec!["refused c0 no_bandwidth".into()])
    );
    assert_eq!(fixture.status().conversations[0].state, State::Waiting);
}

#[test]
fn when_active_rtp_is_forwarded_once_and_restarts_t15() {
    let mut fixture = active();
    fixture.wait(20_000);
    fixture.talk(0, 1, 0..100);
    assert_eq!(
        [99, 70].map(|frame| fixture.send(0, &rtp(1, frame))),
        [Err(DropReason::Duplicate); 2]
    );
    // The same sequence number with a different payload is not a duplicate. Nor is an identical packet much later.
    fixture.send(0, &rtp_with(1, 99, 0, b"other")).unwrap();
    fixture.wait(2000);
    fixture.send(0, &rtp(1, 99)).unwrap();
    fixture.wait(40_000);
    let on_air = fixture.take_on_air();
    assert_eq!((media(&on_air).len(), times(&on_air, Unmap)[0]), (102, 54_000));
}

#[test]
fn when_active_only_a_newer_floor_message_is_forwarded_and_restarts_t15() {
    let mut fixture = active();
    fixture.wait(1000);
    fixture.send(0, &floor(IDLE, 11)).unwrap();
    fixture.wait(1000);
    assert_eq!(
        [11, 10].map(|number| fixture.send(0, &floor(TAKEN, number))),
        [Err(DropReason::Duplicate); 2]
    );
    fixture.wait(40_000);
    let on_air = fixture.take_on_air();
    assert_eq!(
        (times(&on_air, Floor(IDLE)), times(&on_air, Floor(TAKEN)), times(&on_air, Unmap)[0]),
        (vec![1000], vec![], 31_000)
    );
}

#[test]
fn when_active_t16_repeats_the_map() {
    let mut fixture = active();
    fixture.wait(1999);
    assert_eq!(times(&fixture.take_on_air(), Map), [500, 1000, 1500]);
}

#[test]
fn when_active_t15_sends_repeated_unmaps_to_the_floor_port_and_then_frees_the_subchannel() {
    let mut fixture = active();
    fixture.wait(30_599);
    assert_eq!(
        (fixture.status().conversations[0].state, fixture.take_events().len()),
        (State::Unmapping, 0)
    );
    fixture.wait(10_000);
    let on_air = fixture.take_on_air();
    assert_eq!(
        (times(&on_air, Map).pop(), times(&on_air, Unmap)),
        (Some(29_500), vec![30_000, 30_200, 30_400, 30_600])
    );
    assert_eq!(
        (on_air.last().unwrap().to.port(), fixture.take_events()),
        (40003, vec!["unmapped c0 b0 silence".into()])
    );
    assert_eq!(
        (fixture.status().bearers["b0"].conversations, fixture.pipeline.poll_timeout()),
        (0, None)
    );
}

#[test]
fn when_active_an_unmap_command_or_removing_the_call_sends_one_unmap() {
    let mut commanded = active();
    let mut removed = active();
    commanded.command(0, Order::Unmap);
    removed.reconfigure(&bearer(0, ""));
    for mut fixture in [commanded, removed] {
        fixture.wait(60_000);
        assert_eq!(
            (kinds(&fixture.take_on_air()), fixture.take_events()),
            (vec![Unmap], vec!["unmapped c0 b0 released".into()])
        );
    }
}

#[test]
fn when_active_a_unicast_command_sends_application_paging_and_then_an_unmap() {
    let mut fixture = active();
    fixture.command(0, Order::Unicast);
    let on_air = fixture.take_on_air();
    assert_eq!(
        (
            kinds(&on_air),
            [0, 1].map(|at| on_air[at].to.port()),
            field(&on_air[0].payload, GROUP_ID_FIELD)
        ),
        (vec![Paging, Paging, Unmap], [40003, 40000], Some(&b"sip:g0@x"[..]))
    );
    fixture.send(0, &rtp(1, 0)).unwrap();
    fixture.command(0, Order::HoldOnUnicast);
    assert_eq!(fixture.send(0, &rtp(1, 1)), Err(DropReason::NoSubchannel));
    fixture.command(0, Order::Map);
    assert_eq!(kinds(&fixture.take_on_air()), [Map, Media, Paging, Paging, Unmap, Map]);
}

#[test]
fn when_unmapping_speech_or_floor_control_stops_the_unmaps_and_sends_a_map() {
    for (input, expected) in [
        (rtp(1, 0), vec![Map, Media]),
        (floor(REQUEST, 0), vec![Map]),
        (floor(TAKEN, 0), vec![Map, Floor(TAKEN)]),
    ] {
        let mut fixture = active();
        fixture.wait(30_250);
        fixture.take_on_air();
        assert_ne!(fixture.send(0, &input), Err(DropReason::Duplicate));
        fixture.wait(499);
        assert_eq!(kinds(&fixture.take_on_air()), expected);
    }
}

#[test]
fn input_that_the_state_table_does_not_cover_is_discarded_and_counted() {
    let sender_report = [&[0x80, 200, 0, 6][..], &[0; 24]].concat();
    let cut_field = [&floor(TAKEN, 11)[..13], &[99], &[0; 22]].concat();
    let mut idle = PipelineFixture::simple("", "");
    assert_eq!(
        [IDLE, RELEASE_MULTI_TALKER].map(|subtype| idle.send(0, &floor(subtype, 1))),
        [Err(DropReason::NoProcedure); 2]
    );
    idle.command(0, Order::Unmap);
    assert_eq!((idle.take_on_air().len(), idle.status().orders_discarded), (0, 1));
    let mut fixture = active();
    for datagram in [
        floor(GRANTED, 11),
        floor(13, 11),
        sender_report,
        floor(REQUEST, 11),
        cut_field,
        vec![],
        vec![0; 40],
        rtp(1, 0)[..11].into(),
    ] {
        assert!(fixture.send(0, &datagram).is_err());
    }
    let status = fixture.status();
    assert_eq!(
        (fixture.take_on_air().len(), status.packets_in, status.packets_forwarded),
        (0, 9, 1)
    );
    assert_eq!(
        Vec::from_iter(status.dropped),
        [("floor_request", 1), ("keepalive", 1), ("malformed", 3), ("no_procedure", 3)]
    );
}
