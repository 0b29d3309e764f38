//! Tests how a conversation's listeners are counted, and how they decide its bearer and whether it is broadcast.

use crate::support::PacketKind::{Paging, Unmap};
use crate::support::*;
use mb2u::{Order, State};

fn on_bearer(n: u16) -> String {
    format!("tmgis = ['{n:06x}99f907']")
}

fn state(fixture: &mut PipelineFixture) -> State {
    fixture.status().conversations[0].state
}

/// Returns a configuration whose call needs three listeners, and has `count`.
fn with_listeners(count: usize) -> String {
    bearer(0, "") + &call(0, &format!("min_listeners = 3\n{}", listeners(count, "")))
}

#[test]
fn a_member_counts_in_each_area_where_they_are_known_to_be() {
    let bearers = bearer(0, "area = 'north'")
        + &bearer(1, "area = 'north'")
        + &bearer(2, "area = 'south'")
        + &bearer(3, "area = 'north'")
        + &bearer(4, "area = 'south'\ntmgi = '00000399f907'");
    for (member, expected) in [
        ("", [0, 0]),
        ("listening = true", [0, 0]),
        ("area = 'south'", [0, 1]),
        ("listening = true\narea = 'north'", [1, 0]),
        ("listening = true\ntmgis = ['00000099f907', '00000199f907']", [1, 0]),
        ("listening = true\ntmgis = ['00000099f907', '00000299f907']", [1, 1]),
        ("listening = true\ntmgis = ['00000099f907', '00000299f907']\narea = 'south'", [1, 1]),
        ("listening = true\ntmgis = ['00000399f907']", [1, 1]),
        ("listening = true\ntmgis = ['00000399f907']\narea = 'south'", [0, 1]),
        ("listening = true\ntmgis = ['00000999f907']", [0, 0]),
    ] {
        let call = call(0, "areas = ['north', 'south']");
        let mut fixture = PipelineFixture::new(&format!(
            "{bearers}{call}[calls.c0.members.m]\nmedia = '127.0.0.1:8000'\n{member}"
        ));
        fixture.command(0, Order::Map);
        let conversations = fixture.status().conversations;
        assert_eq!([conversations[0].listeners, conversations[1].listeners], expected, "{member}");
    }
}

#[test]
fn a_conversation_takes_the_bearer_that_most_of_its_members_hear_although_another_is_less_loaded() {
    for (heard, other) in [(0, 1), (1, 0)] {
        let bearers = bearer(heard, "qci = 66") + &bearer(other, "");
        let members = listeners(2, &on_bearer(heard))
            + &format!(
                "members.x = {{ media = '127.0.0.1:8001', listening = true, {} }}",
                on_bearer(other)
            );
        let mut fixture =
            PipelineFixture::new(&(bearers + &call(0, "qci = [66]") + &call(1, &members)));
        fixture.talk(0, 1, 0..1);
        fixture.talk(1, 1, 0..1);
        assert_eq!(fixture.take_events()[1], format!("mapped c1 b{heard}"));
        assert_eq!(fixture.take_unicast(), [(8001, rtp(1, 0))]);
    }
}

#[test]
fn room_is_made_on_the_bearer_that_the_members_hear_before_an_unheard_one_is_used() {
    for (silence_ms, priority, expected) in [
        (1000, 0, &["unmapped c0 b0 yielded", "mapped c1 b0"][..]),
        (0, 1, &["unmapped c0 b0 preempted", "mapped c1 b0", "mapped c0 b1"]),
        (0, 0, &["mapped c1 b1"]),
    ] {
        let heard = call(1, &format!("priority = {priority}\n{}", listeners(1, &on_bearer(0))));
        let mut fixture = PipelineFixture::new(
            &(bearer(0, "gbr_kbps = 28") + &bearer(1, "") + &call(0, "") + &heard),
        );
        fixture.talk(0, 1, 0..1);
        fixture.wait(silence_ms);
        assert_eq!(fixture.take_events(), ["mapped c0 b0"]);
        fixture.talk(1, 1, 0..1);
        assert_eq!(fixture.take_events(), expected);
    }
}

#[test]
fn a_group_is_on_unicast_until_it_has_min_listeners_and_is_then_mapped_at_once() {
    let mut fixture = PipelineFixture::new(&with_listeners(2));
    fixture.talk(0, 1, 0..10);
    assert_eq!(fixture.take_events(), ["refused c0 too_few_listeners"]);
    assert_eq!((fixture.take_unicast().len(), fixture.take_on_air().len()), (20, 0));
    assert_eq!((state(&mut fixture), fixture.status().conversations_waiting), (State::Waiting, 0));
    fixture.reconfigure(&with_listeners(3));
    fixture.talk(0, 1, 10..20);
    assert_eq!(fixture.take_events(), ["mapped c0 b0"]);
    assert_eq!((fixture.take_unicast().len(), media(&fixture.take_on_air()).len()), (0, 10));
}

#[test]
fn a_handset_at_the_edge_of_coverage_does_not_make_the_conversation_flap() {
    let mut fixture = PipelineFixture::new(&with_listeners(3));
    for frame in 0..20 {
        fixture.talk(0, 1, [frame]);
        fixture.reconfigure(&with_listeners(2 + frame as usize % 2));
        fixture.wait(9000);
    }
    assert_eq!(fixture.take_events(), ["mapped c0 b0"]);
    fixture.reconfigure(&with_listeners(2));
    fixture.wait(9999);
    fixture.take_on_air();
    fixture.wait(1);
    assert_eq!(
        fixture.take_events(),
        ["unmapped c0 b0 too_few_listeners", "refused c0 too_few_listeners"]
    );
    assert!(kinds(&fixture.take_on_air()).ends_with(&[Paging, Paging, Unmap]));
}

#[test]
fn a_conversation_that_loses_its_listeners_stays_mapped_until_the_talk_burst_ends() {
    let mut fixture = PipelineFixture::new(&with_listeners(3));
    fixture.send(0, &floor(TAKEN, 1)).unwrap();
    fixture.reconfigure(&with_listeners(0));
    fixture.talk(0, 1, 0..600);
    // The talker pauses, but still has the floor.
    fixture.wait(3000);
    fixture.talk(0, 1, 600..610);
    fixture.send(0, &floor(IDLE, 2)).unwrap();
    assert_eq!((media(&fixture.take_on_air()).len(), state(&mut fixture)), (610, State::Active));
    fixture.wait(0);
    assert_eq!(state(&mut fixture), State::Waiting);
}

#[test]
fn an_emergency_is_broadcast_regardless_of_min_listeners() {
    let mut fixture = PipelineFixture::new(&with_listeners(1));
    fixture.send(0, &with_floor_indicator(floor(TAKEN, 1), IMMINENT_PERIL)).unwrap();
    assert_eq!(state(&mut fixture), State::Waiting);
    fixture.send(0, &with_floor_indicator(floor(TAKEN, 2), EMERGENCY)).unwrap();
    fixture.wait(20_000);
    assert_eq!(state(&mut fixture), State::Active);
    fixture.send(0, &floor(IDLE, 3)).unwrap();
    fixture.wait(0);
    assert_eq!(state(&mut fixture), State::Waiting);
    fixture.reconfigure(
        &with_listeners(1).replace("min_listeners", "urgency = 'emergency'\nmin_listeners"),
    );
    assert_eq!(state(&mut fixture), State::Active);
}
