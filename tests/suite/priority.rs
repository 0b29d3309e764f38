//! Tests emergencies, priorities and pre-emption on bearers that cannot carry every conversation.

use crate::support::PacketKind::{Floor, Map, Media, Paging, Unmap};
use crate::support::*;
use mb2u::{Order, State};

/// Returns calls with the given priorities. Each needs 27.4 kbit/s.
fn calls(priorities: &[u8]) -> String {
    (0..).zip(priorities).map(|(n, priority)| call(n, &format!("priority = {priority}"))).collect()
}

/// Returns bearer 0 with a GBR that is enough for `count` of the [`calls`].
fn bearer_with_capacity(count: u32) -> String {
    bearer(0, &format!("gbr_kbps = {}", 28 * count))
}

/// Returns the numbers of the calls that have an active conversation, concatenated: "02" means c0 and c2.
fn active_calls(fixture: &mut PipelineFixture) -> String {
    let all = fixture.status().conversations;
    all.iter()
        .filter(|conversation| conversation.state == State::Active)
        .map(|conversation| &conversation.call[1..])
        .collect()
}

/// Sends a Map command for each call, and discards the events and broadcast packets so far.
fn map_all(fixture: &mut PipelineFixture, calls: impl IntoIterator<Item = u16>) {
    for call in calls {
        assert!(fixture.command(call, Order::Map));
    }
    fixture.take_events();
    fixture.take_on_air();
}

#[test]
fn an_emergency_preempts_at_once_and_the_preempted_call_continues_by_unicast() {
    for bearer_for_one_call in
        [bearer_with_capacity(1), bearer(0, "subchannel_ports = '40002-40003'")]
    {
        let member = "members.m = { media = '127.0.0.1:8000', listening = true }";
        let mut fixture = PipelineFixture::new(
            &(bearer_for_one_call + &call(0, member) + &call(1, "") + &call(2, "")),
        );
        map_all(&mut fixture, [0, 1]);
        fixture.send(2, &with_floor_indicator(floor(TAKEN, 1), EMERGENCY)).unwrap();
        assert_eq!(kinds(&fixture.take_on_air()), [Paging, Paging, Unmap, Map, Floor(TAKEN)]);
        assert_eq!(fixture.take_events()[1..3], ["unmapped c0 b0 preempted", "mapped c2 b0"]);
        fixture.talk(0, 1, 0..1);
        assert_eq!(
            (fixture.take_unicast(), fixture.take_on_air().len()),
            (vec![(8000, rtp(1, 0))], 0)
        );
        fixture.command(2, Order::Unmap);
        assert_eq!(active_calls(&mut fixture), "0");
    }
}

#[test]
fn emergency_preempts_imminent_peril_which_preempts_any_priority_and_a_tie_preempts_nothing() {
    let mut fixture =
        PipelineFixture::new(&(bearer_with_capacity(1) + &calls(&[0, 255, 0, 0, 0, 1])));
    for (call, flags, active_call) in [
        (0, 0, "0"),
        (1, 0, "1"),
        (2, IMMINENT_PERIL, "2"),
        (3, EMERGENCY, "3"),
        (4, EMERGENCY | IMMINENT_PERIL, "3"),
        (5, EMERGENCY, "5"),
    ] {
        _ = fixture.send(call, &with_floor_indicator(floor(REQUEST, 1), flags));
        assert_eq!(active_calls(&mut fixture), active_call);
    }
    let next_active_calls = [5, 3, 4, 2, 1].map(|call| {
        fixture.command(call, Order::Unmap);
        active_calls(&mut fixture)
    });
    assert_eq!(next_active_calls, ["3", "4", "2", "1", "0"]);
}

#[test]
fn an_emergency_ends_only_on_silence_or_on_a_floor_taken_or_idle_without_the_flag() {
    let mut fixture = PipelineFixture::new(&(bearer_with_capacity(1) + &calls(&[0, 1])));
    let mut number = 0;
    // Sends a floor control message to c0, and returns the call that then has the bearer. Unless c0 is urgent, that is
    // c1.
    let mut active_call_after = |fixture: &mut PipelineFixture, subtype, flags| {
        number += 1;
        _ = fixture.send(0, &with_floor_indicator(floor(subtype, number), flags));
        active_calls(fixture)
    };
    map_all(&mut fixture, [1, 0]);
    for (subtype, flags, active_call) in [
        (IDLE, EMERGENCY, "0"),
        (REQUEST, 0, "0"),
        (RELEASE_MULTI_TALKER, 0, "0"),
        (TAKEN, IMMINENT_PERIL, "0"),
        (TAKEN, 0, "1"),
        (TAKEN, EMERGENCY, "0"),
    ] {
        assert_eq!(
            active_call_after(&mut fixture, subtype, flags),
            active_call,
            "{subtype} {flags:x}"
        );
    }
    fixture.command(0, Order::Unicast);
    fixture.take_on_air();
    fixture.talk(0, 1, 0..1);
    assert_eq!(kinds(&fixture.take_on_air()), [Paging, Paging, Unmap, Map, Media]);
    assert_eq!(active_call_after(&mut fixture, IDLE, 0), "1");
    assert_eq!(kinds(&fixture.take_on_air())[..2], [Floor(IDLE), Paging]);
    active_call_after(&mut fixture, TAKEN, EMERGENCY);
    fixture.wait(40_000);
    map_all(&mut fixture, [1]);
    assert_eq!(active_call_after(&mut fixture, REQUEST, 0), "1");
}

#[test]
fn preemption_picks_the_lowest_priority_then_silent_conversations_and_no_more_than_needed() {
    let high_priority_call = |n, kbps| call(n, &format!("priority = 9\npayload_kbps = {kbps}"));
    let mut fixture = PipelineFixture::new(
        &(bearer_with_capacity(5)
            + &calls(&[1, 1, 1, 0, 2])
            + &high_priority_call(5, 24)
            + &high_priority_call(6, 52)),
    );
    map_all(&mut fixture, 0..5);
    for call in [1, 2] {
        fixture.talk(call, 1, 0..30);
    }
    for call in [0, 3] {
        fixture.talk(call, 1, 0..1);
    }
    fixture.talk(5, 1, 0..1);
    assert_eq!(active_calls(&mut fixture), "01245");
    fixture.wait(500);
    fixture.talk(1, 1, 30..31);
    fixture.talk(6, 1, 0..1);
    assert_eq!(active_calls(&mut fixture), "1456");

    // Call 3 would not fit even on the empty bearer, so it pre-empts nothing. Call 2 needs the bandwidth of c1, and
    // then fits without pre-empting c0, although c0 has a lower priority.
    let low_priority_calls = call(0, "payload_kbps = 4") + &call(1, "priority = 1");
    let mut fixture = PipelineFixture::new(
        &(bearer(0, "gbr_kbps = 36")
            + &low_priority_calls
            + &high_priority_call(2, 24)
            + &high_priority_call(3, 52)),
    );
    map_all(&mut fixture, [0, 1]);
    for call in [3, 2] {
        fixture.command(call, Order::Map);
    }
    let unmapped = fixture.take_events().into_iter().filter(|event| event.starts_with("unmapped"));
    assert_eq!(unmapped.collect::<Vec<_>>(), ["unmapped c1 b0 preempted"]);
}

#[test]
fn preemption_picks_the_bearer_with_the_lowest_priority_victim_and_a_victim_may_preempt_in_turn() {
    let bearers = bearer_with_capacity(1) + &bearer(1, "gbr_kbps = 28\nqci = 66");
    let mut fixture = PipelineFixture::new(
        &(bearers + &calls(&[2, 1, 3]) + &call(3, "priority = 4\nqci = [65]")),
    );
    map_all(&mut fixture, [0, 1]);
    fixture.command(2, Order::Map);
    assert_eq!(fixture.take_events()[..2], ["unmapped c1 b1 preempted", "mapped c2 b1"]);
    fixture.command(2, Order::Unmap);
    fixture.command(3, Order::Map);
    assert_eq!(active_calls(&mut fixture), "03");
}

#[test]
fn the_same_preemption_rules_apply_when_a_bearers_gbr_falls_or_a_calls_rate_rises() {
    let mut fixture = PipelineFixture::new(&(bearer_with_capacity(4) + &calls(&[1, 0, 1, 1])));
    map_all(&mut fixture, 0..4);
    fixture.wait(1000);
    for call in [1, 3] {
        fixture.talk(call, 1, 0..1);
    }
    for (capacity, staying) in [(3, "023"), (2, "03"), (1, "3")] {
        fixture.reconfigure(&(bearer_with_capacity(capacity) + &calls(&[1, 0, 1, 1])));
        assert_eq!(active_calls(&mut fixture), staying);
    }
    fixture.reconfigure(&(bearer_with_capacity(2) + &calls(&[1, 0])));
    fixture.take_events();
    fixture.reconfigure(
        &(bearer_with_capacity(2) + &call(0, "priority = 1\npayload_kbps = 30") + &call(1, "")),
    );
    assert_eq!(fixture.take_events(), ["unmapped c1 b0 preempted", "refused c1 no_bandwidth"]);
    fixture.reconfigure(&(bearer_with_capacity(1) + &calls(&[1, 2])));
    assert_eq!(active_calls(&mut fixture), "1");
}

#[test]
fn an_emergency_survives_a_kill() {
    let site = Site::new();
    site.configure(&(bearer_with_capacity(1) + &calls(&[0, 9])));
    let sidecar = site.start("");
    let _bmsc = site.bmsc(0);
    site.run_ok("ctl map c1");
    site.socket(7004)
        .send_to(&with_floor_indicator(floor(TAKEN, 1), EMERGENCY), site.at(5000))
        .unwrap();
    site.wait_for_log("run", "reason=\"preempted\"");
    drop(sidecar);
    let _sidecar = site.start("");
    let first = &site.get("/v1/status")["conversations"][0];
    assert_eq!([&first["state"], &first["urgency"]], ["active", "emergency"]);
    assert!(site.run_ok("ctl status").contains("emergency"));
}

#[test]
fn a_silent_conversation_gives_its_cid_to_one_that_talks() {
    for gbr in ["", "gbr_kbps = 2000"] {
        let mut fixture = PipelineFixture::new(&(bearer(0, gbr) + &calls(&[0; 40])));
        for turn in 0..120 {
            fixture.talk(turn as u16 * 7 % 40, turn % 40, turn * 3..turn * 3 + 3);
        }
        let status = fixture.status();
        assert_eq!((status.bearers["b0"].media_without_cid, status.conversations.len()), (0, 40));
    }
}
