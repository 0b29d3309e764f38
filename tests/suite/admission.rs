//! Tests the admission of conversations to bearers: QCI, GBR, ports, SSRCs and CIDs.

use crate::support::PacketKind::{Floor, Map, Media, Unmap};
use crate::support::*;
use mb2u::Order;

fn calls(count: u16, extra: &str) -> String {
    (0..count).map(|n| call(n, extra)).collect()
}

#[test]
fn a_conversation_gets_a_bearer_with_a_suitable_qci() {
    let mut fixture = PipelineFixture::new(
        &(bearer(0, "")
            + &bearer(1, "qci = 66")
            + &call(0, "qci = [66, 65]")
            + &call(1, "qci = [1]")
            + &call(2, "areas = ['west']")),
    );
    for call in 0..3 {
        fixture.command(call, Order::Map);
    }
    assert_eq!(
        fixture.take_events(),
        ["mapped c0 b1", "refused c1 no_suitable_qci", "refused c2 no_bearer"]
    );
}

#[test]
fn the_admitted_rate_is_at_most_four_percent_above_the_real_rate() {
    for extra in [
        "",
        "max_cid = 0",
        "join_ms = 60",
        "late_entry_ms = 150",
        "late_entry_ms = 100\nbundle_maps = true",
        "loss_burst = 20",
        "udp_checksum = true\nmultiplex = 'all'",
        INNER_IPV6,
    ] {
        let mut fixture =
            PipelineFixture::simple(&format!("control_key = 'k2'\n{extra}"), "media_key = 'k1'");
        fixture.send(0, &floor(TAKEN, 1)).unwrap();
        for frame in 0..1600 {
            fixture.send(0, &rtp_with(1, frame, u32::from(frame) * 320, &[0; 60])).unwrap();
            fixture.wait(20);
        }
        let real_kbps = fixture
            .take_on_air()
            .iter()
            .filter(|inner| (2000..32_000).contains(&inner.ms))
            .map(|inner| inner.compressed_len)
            .sum::<usize>() as f64
            * 8.0
            / 30_000.0;
        let admitted_kbps = fixture.status().bearers["b0"].admitted_kbps;
        assert!(
            (real_kbps..real_kbps * 1.04).contains(&admitted_kbps),
            "{extra}: {admitted_kbps} for {real_kbps}"
        );
    }
}

#[test]
fn waiting_conversations_are_mapped_in_arrival_order_when_bandwidth_becomes_free() {
    let mut fixture = PipelineFixture::new(&(bearer(0, "gbr_kbps = 40") + &calls(3, "")));
    for call in [0, 2, 1] {
        _ = fixture.send(call, &floor(TAKEN, 1));
    }
    assert_eq!(
        fixture.take_events(),
        ["mapped c0 b0", "refused c2 no_bandwidth", "refused c1 no_bandwidth"]
    );
    fixture.take_on_air();
    fixture.command(0, Order::Unmap);
    assert_eq!(
        (fixture.take_events(), kinds(&fixture.take_on_air())),
        (
            vec!["unmapped c0 b0 released".into(), "mapped c2 b0".into()],
            vec![Unmap, Map, Floor(TAKEN)]
        )
    );
    fixture.reconfigure(&(bearer(0, "gbr_kbps = 80") + &calls(3, "")));
    assert_eq!(fixture.take_events(), ["mapped c1 b0"]);
    fixture.reconfigure(&(bearer(0, "gbr_kbps = 40") + &calls(3, "")));
    assert_eq!(fixture.take_events(), ["unmapped c1 b0 displaced", "refused c1 no_bandwidth"]);
}

#[test]
fn ports_ssrcs_and_cids_are_reused_longest_idle_first() {
    let mut fixture = PipelineFixture::new(
        &(bearer(0, "subchannel_ports = '40002-40007'\nmax_cid = 3") + &calls(4, "")),
    );
    // Starts a conversation, and returns its subchannel and its talker's CID.
    let start = |fixture: &mut PipelineFixture, call| {
        fixture.talk(call, 1, [fixture.ms as u32]);
        let on_air = fixture.take_on_air();
        (on_air[on_air.len() - 2].subchannel(), on_air[on_air.len() - 1].rohc.cid)
    };
    let first_round = [0, 1, 2].map(|call| start(&mut fixture, call));
    assert_eq!(
        first_round.map(|assigned| (assigned.0.2, assigned.1)),
        [(40002, 0), (40004, 1), (40006, 2)]
    );
    fixture.command(3, Order::Map);
    assert_eq!(fixture.take_events().pop().unwrap(), "refused c3 no_port");
    for call in [3, 1, 2, 0] {
        fixture.command(call, Order::Unmap);
    }
    assert_eq!(
        [0, 1, 2].map(|call| start(&mut fixture, call)),
        [first_round[1], first_round[2], first_round[0]]
    );
}

#[test]
fn conversations_move_from_a_removed_bearer_to_another_without_packet_loss() {
    let mut fixture = PipelineFixture::new(&(bearer(0, "") + &bearer(1, "") + &call(0, "")));
    fixture.talk(0, 1, 0..1);
    fixture.reconfigure(&(bearer(1, "") + &call(0, "")));
    fixture.talk(0, 1, 1..2);
    let sent: Vec<_> =
        fixture.take_on_air().iter().map(|inner| (inner.bmsc_port, inner.kind())).collect();
    assert_eq!(sent, [(6000, Map), (6000, Media), (6000, Unmap), (6001, Map), (6001, Media)]);
}

#[test]
fn changing_a_bearers_settings_keeps_its_conversations() {
    let mut fixture = PipelineFixture::simple("", "");
    for (step, extra) in (0..).zip([
        "",
        "join_ms = 100",
        "loss_burst = 9\nudp_checksum = true",
        "loss_burst = 9\nmtu = 900",
    ]) {
        fixture.reconfigure(&(bearer(0, extra) + &call(0, "")));
        fixture.talk(0, 1, 20 * step..20 * step + 20);
    }
    assert_eq!(
        (media(&fixture.take_on_air()), fixture.take_events()),
        ((0..80).map(|frame| rtp(1, frame)).collect(), vec!["mapped c0 b0".into()])
    );
}

#[test]
fn a_call_sends_the_same_ciphertext_to_each_of_its_areas() {
    let west = bearer(1, &format!("area = 'west'\n{INNER_IPV6}"));
    let mut fixture = PipelineFixture::new(
        &(keys([1])
            + &bearer(0, "")
            + &west
            + &call(0, "areas = ['default', 'west']\nmedia_key = 'k1'")),
    );
    fixture.talk(0, 1, 0..1);
    let packets = media(&fixture.take_on_air());
    assert_eq!(
        (&packets[0], decrypt(1, &packets[0]), fixture.status().packets_forwarded),
        (&packets[1], rtp(1, 0), 1)
    );
}

#[test]
fn simultaneous_talkers_get_a_cid_each_and_media_is_uncompressed_when_cids_run_out() {
    let mut fixture = PipelineFixture::new(&(bearer(0, "max_cid = 2") + &calls(3, "")));
    // Sends one packet for each pair of a call and an SSRC, and returns the CIDs of those packets.
    let cids = |fixture: &mut PipelineFixture, talkers: &[(u16, u32)]| {
        for &(call, ssrc) in talkers {
            fixture.talk(call, ssrc, [fixture.ms as u32]);
        }
        fixture
            .take_on_air()
            .iter()
            .filter(|inner| inner.is_media())
            .map(|inner| inner.rohc.cid)
            .collect::<Vec<_>>()
    };
    assert_eq!(cids(&mut fixture, &[(0, 1), (0, 2), (0, 1), (0, 2)]), [0, 1, 0, 1]);
    // Call 1 has no CID yet, so it takes one of the two that call 0 holds. The talkers who are left without a CID are
    // sent uncompressed, on CID 2.
    assert_eq!(cids(&mut fixture, &[(1, 3), (0, 2), (0, 1), (2, 4)]), [0, 1, 2, 2]);
    assert_eq!(fixture.status().bearers["b0"].media_without_cid, 2);
}
