//! Tests how silent conversations yield to talkers of equal priority, and who gets capacity that becomes free.

use crate::support::PacketKind::{Floor, Map, Media, Paging, Unmap};
use crate::support::*;
use mb2u::{DropReason, Order};

/// Creates a pipeline whose bearer fits `capacity` calls. `calls` has the extra settings of each call.
fn fixture(timers: &str, capacity: u32, calls: &[&str]) -> PipelineFixture {
    let calls = String::from_iter((0..).zip(calls).map(|(n, extra)| call(n, extra)));
    PipelineFixture::new(&format!(
        "{timers}\n{}{calls}",
        bearer(0, &format!("gbr_kbps = {}", 28 * capacity))
    ))
}

/// Sends one speech packet to a call. Returns whether the packet was broadcast.
fn speak(fixture: &mut PipelineFixture, call: u16) -> bool {
    let before = fixture.status().bearers["b0"].media_packets;
    _ = fixture.send(call, &rtp(1, fixture.ms as u32));
    fixture.status().bearers["b0"].media_packets > before
}

/// Sends a whole talk burst of 100 ms, and discards the events and broadcast packets so far.
fn burst(fixture: &mut PipelineFixture, call: u16) {
    let number = fixture.ms as u16;
    fixture.send(call, &floor(TAKEN, number)).unwrap();
    fixture.talk(call, 1, (0..5).map(|frame| u32::from(number) + frame));
    fixture.send(call, &floor(IDLE, number + 1)).unwrap();
    fixture.take_events();
    fixture.take_on_air();
}

#[test]
fn a_waiting_talker_gets_the_bearer_exactly_when_the_hang_time_expires() {
    // With no hang time, the place stays unused for as long as 700 octets take at 27.4 kbit/s.
    for (timers, hang_time_ms) in
        [("", 1000), ("timers.hang_time_ms = 2500", 2500), ("timers.hang_time_ms = 0", 220)]
    {
        let mut fixture = fixture(timers, 1, &["", ""]);
        burst(&mut fixture, 0);
        let end_of_burst = fixture.ms;
        while !speak(&mut fixture, 1) {
            fixture.wait(20);
        }
        assert_eq!(fixture.ms - end_of_burst, hang_time_ms);
        assert!(
            fixture
                .take_events()
                .ends_with(&["unmapped c0 b0 yielded".into(), "mapped c1 b0".into()])
        );
        assert!(kinds(&fixture.take_on_air()).ends_with(&[Unmap, Map, Media]));
        // The conversation that yielded has ended, and does not wait for the bearer.
        assert_eq!(
            (fixture.status().conversations.len(), fixture.status().conversations_waiting),
            (1, 0)
        );
    }
}

#[test]
fn a_silent_conversation_stays_mapped_until_its_place_is_needed_and_the_longest_silent_yields() {
    let mut fixture = fixture("", 3, &["", "", "", ""]);
    for call in [1, 0, 2] {
        burst(&mut fixture, call);
    }
    fixture.wait(20_000);
    assert!(speak(&mut fixture, 1));
    assert_eq!(fixture.take_events(), [""; 0]);
    fixture.take_on_air();
    fixture.send(3, &floor(TAKEN, 1)).unwrap();
    assert_eq!(fixture.take_events(), ["unmapped c0 b0 yielded", "mapped c3 b0"]);
    assert_eq!(kinds(&fixture.take_on_air()), [Unmap, Map, Floor(TAKEN)]);
}

#[test]
fn a_talking_conversation_is_never_displaced_by_an_equal_one() {
    for (settings, interval_ms) in [("", 20), ("", 160), ("packet_ms = 800", 800)] {
        let mut fixture = fixture("timers.hang_time_ms = 0", 1, &[settings, ""]);
        for ms in (0..5000).step_by(20) {
            assert!(ms % interval_ms != 0 || speak(&mut fixture, 0));
            assert!(!speak(&mut fixture, 1));
            fixture.wait(20);
        }
    }
}

#[test]
fn a_silent_conversation_keeps_its_place_against_a_lower_priority_and_a_map_command() {
    let mut fixture = fixture("", 1, &["priority = 1", "", "priority = 1"]);
    burst(&mut fixture, 0);
    fixture.wait(5000);
    assert!(!speak(&mut fixture, 1));
    fixture.command(2, Order::Map);
    assert_eq!(fixture.take_events(), ["refused c1 no_bandwidth", "refused c2 no_bandwidth"]);
    // A Floor Request is enough, because speech is about to follow.
    assert_eq!(fixture.send(2, &floor(REQUEST, 1)), Err(DropReason::FloorRequest));
    assert_eq!(fixture.take_events(), ["unmapped c0 b0 yielded", "mapped c2 b0"]);
}

#[test]
fn a_silent_equal_yields_before_a_lower_priority_is_cut_off_but_after_a_silent_one() {
    for (is_low_talking, first_event) in
        [(true, "unmapped c1 b0 yielded"), (false, "unmapped c0 b0 preempted")]
    {
        let mut fixture = fixture("", 2, &["", "priority = 5", "priority = 5"]);
        burst(&mut fixture, 1);
        burst(&mut fixture, 0);
        fixture.wait(2000);
        assert!(!is_low_talking || speak(&mut fixture, 0));
        assert!(speak(&mut fixture, 2));
        assert_eq!(fixture.take_events()[0], first_event);
        assert!(speak(&mut fixture, 1));
    }
}

#[test]
fn with_a_hang_time_as_long_as_the_silence_timer_nobody_yields_before_the_last_unmap() {
    let mut fixture = fixture("timers.hang_time_ms = 30000", 1, &["", ""]);
    burst(&mut fixture, 0);
    let end_of_burst = fixture.ms;
    while !speak(&mut fixture, 1) {
        fixture.wait(20);
    }
    assert_eq!(fixture.ms - end_of_burst, 30_000 + 3 * 200);
    assert_eq!(
        fixture.take_events(),
        ["refused c1 no_bandwidth", "unmapped c0 b0 silence", "mapped c1 b0"]
    );
}

#[test]
fn repeated_floor_idle_messages_do_not_restart_the_hang_time() {
    let mut fixture = fixture("", 1, &["", ""]);
    burst(&mut fixture, 0);
    for number in 2..6 {
        fixture.wait(300);
        fixture.send(0, &floor(IDLE, number)).unwrap();
    }
    assert!(speak(&mut fixture, 1));
}

#[test]
fn a_talker_who_pauses_with_the_floor_is_paged_and_returns_with_their_floor_taken() {
    let mut fixture = fixture("", 1, &["", ""]);
    fixture.send(0, &floor(TAKEN, 1)).unwrap();
    fixture.wait(1000);
    fixture.take_on_air();
    assert!(speak(&mut fixture, 1));
    assert_eq!(kinds(&fixture.take_on_air()), [Paging, Paging, Unmap, Map, Media]);
    fixture.wait(1000);
    fixture.take_on_air();
    assert!(speak(&mut fixture, 0));
    assert_eq!(kinds(&fixture.take_on_air()), [Unmap, Map, Floor(TAKEN), Media]);
}

#[test]
fn freed_capacity_goes_by_priority_then_to_talkers_then_to_the_larger_audience() {
    let two_listeners = listeners(2, "");
    let calls = ["priority = 2", &listeners(3, ""), "", &two_listeners, "priority = 1", ""];
    let mut fixture = fixture("timers.hang_time_ms = 30000", 1, &calls);
    for call in 0..6 {
        speak(&mut fixture, call);
    }
    fixture.wait(1000);
    // Calls 1 and 4 have stopped talking.
    for call in [5, 3, 2] {
        speak(&mut fixture, call);
    }
    fixture.take_events();
    for pair in [0, 4, 3, 2, 5, 1].windows(2) {
        fixture.command(pair[0], Order::Unmap);
        assert_eq!(fixture.take_events()[1], format!("mapped c{} b0", pair[1]));
    }
}

#[test]
fn a_large_group_that_talks_is_broadcast_although_nine_silent_groups_fill_the_bearer() {
    let large_group = listeners(300, "");
    let mut calls = vec![""; 9];
    calls.push(&large_group);
    let mut fixture = fixture("", 9, &calls);
    for call in 0..9 {
        burst(&mut fixture, call);
    }
    fixture.wait(1000);
    fixture.talk(9, 1, 0..50);
    assert_eq!((media(&fixture.take_on_air()).len(), fixture.take_unicast().len()), (50, 0));
}

#[test]
fn the_status_shows_whether_a_conversation_is_talking_and_who_the_talker_is() {
    let mut fixture = fixture("", 1, &[""]);
    let talker = |fixture: &mut PipelineFixture| {
        let conversation = fixture.status().conversations.remove(0);
        (conversation.talking, conversation.talker.map(|user| user.to_string()))
    };
    fixture.talk(0, 1, 0..1);
    assert_eq!(talker(&mut fixture), (true, None));
    for (number, user) in [(1, 7), (2, 8)] {
        fixture.send(0, &floor_with_talker(TAKEN, number, user)).unwrap();
        fixture.talk(0, user, 0..50);
        assert_eq!(talker(&mut fixture), (true, Some(format!("sip:00{user}@ex"))));
    }
    fixture.wait(400);
    assert_eq!(talker(&mut fixture), (false, None));
    fixture.talk(0, 8, 50..51);
    assert_eq!(talker(&mut fixture), (true, Some("sip:008@ex".into())));
    fixture.send(0, &floor(IDLE, 3)).unwrap();
    assert_eq!(talker(&mut fixture), (false, None));
}
