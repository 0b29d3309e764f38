//! Tests of host crashes, in which the latest Maps are lost from the conversation log. Afterwards,
//! no handset may receive another group's speech, and clearing stale mappings must not delay any
//! conversation.
//!
//! After a crash, the subchannels that may have been mapped are in *quarantine*. The sidecar
//! *clears* such a subchannel by sending Unmaps for the groups that may be tuned to it.

mod network;

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::subchannel::{Order, State};
use network::{Network, Sent, TICK, Transmission, config};

/// The settings of a bearer with a GBR and plenty of subchannels.
const LARGE_BEARER: &str = "gbr_kbps = 256\nsubchannel_ports = '40002-40999'";
/// A tenth of the test bearers' GBR of 256 kbit/s.
const MAX_UNMAP_OCTETS_PER_SECOND: usize = 3200;
/// How long sending must succeed before the sidecar considers a bearer reachable again.
const REACHABLE_AFTER: Nanos = 3500 * MILLISECOND;
/// The argument of [`Network::crash_host`] for a crash that loses every pending change.
const NO_CHANGES_STORED: usize = 0;

fn is_unmap(packet: &Transmission) -> bool {
    matches!(packet.sent, Sent::Unmap(_))
}

fn unmap_count(network: &Network) -> usize {
    network.transmitted.iter().filter(|packet| is_unmap(packet)).count()
}

/// Returns the largest number of Unmap bytes that were sent in any one second.
fn peak_unmap_octets_per_second(network: &Network) -> usize {
    let all_unmaps = network.transmitted.iter().filter(|packet| is_unmap(packet));
    let octets_in_second_from = |start: Nanos| -> usize {
        let second = start..=start + SECOND;
        let within = all_unmaps.clone().filter(move |unmap| second.contains(&unmap.at));
        within.map(|unmap| unmap.octets).sum()
    };
    all_unmaps.clone().map(|unmap| octets_in_second_from(unmap.at)).max().unwrap_or(0)
}

/// Starts a conversation for each of `groups`, and crashes the host before their mappings are
/// stored.
fn crash_with_unstored_maps(network: &mut Network, groups: std::ops::Range<usize>) {
    network.wait(SECOND);
    for group in groups {
        network.send_speech(group);
        assert_eq!(network.state_of(group), State::Active);
    }
    network.transmitted.clear();
    network.crash_host(NO_CHANGES_STORED);
}

#[test]
fn with_a_thousand_groups_the_top_priority_call_is_mapped_and_broadcast_first_after_each_crash() {
    for (bearer, crashes) in [
        (LARGE_BEARER, 20),
        ("subchannel_ports = '40002-40999'", 4),
        ("subchannel_ports = '40002-40003'\nmultiplex = 'all'", 4),
    ] {
        let mut network = Network::new(config(bearer, 1000));
        for crash in 0..crashes {
            crash_with_unstored_maps(&mut network, 5 * crash..5 * crash + 5);
            network.send_speech(999);
            let sent: Vec<_> = network.transmitted.iter().map(|packet| packet.sent).collect();
            assert_eq!(sent, [Sent::Map(999), Sent::Media(999)], "{bearer}, crash {crash}");
            network.apply_order(999, Order::Unmap);
            // Wait until a restart would no longer repeat that Unmap.
            network.wait(10 * SECOND);
        }
    }
}

#[test]
fn with_subchannels_to_spare_a_crash_causes_no_unmaps_and_its_quarantine_expires() {
    let mut network = Network::new(config(LARGE_BEARER, 1000));
    crash_with_unstored_maps(&mut network, 0..5);
    network.wait(60 * SECOND);
    assert_eq!(unmap_count(&network), 0);

    // On a small bearer, clearing sends Unmaps, which stop when the quarantine expires after a day.
    let mut network =
        Network::new(config("gbr_kbps = 256\nsubchannel_ports = '40002-40007'", 1000));
    crash_with_unstored_maps(&mut network, 0..0);
    network.now += 86_400 * SECOND;
    network.wait(2 * SECOND);
    let before = unmap_count(&network);
    network.wait(2 * SECOND);
    assert_eq!(unmap_count(&network), before);
}

#[test]
fn on_a_small_bearer_clearing_stays_within_a_tenth_of_the_gbr_and_frees_every_subchannel() {
    let mut network =
        Network::new(config("gbr_kbps = 256\nsubchannel_ports = '40002-40009'", 1000));
    crash_with_unstored_maps(&mut network, 0..3);
    for _ in 0..80 * SECOND / TICK {
        network.send_speech(999);
        assert_eq!(network.state_of(999), State::Active);
        network.tick();
    }
    assert_eq!(unmap_count(&network), 3 * 999);
    assert!(
        peak_unmap_octets_per_second(&network) <= MAX_UNMAP_OCTETS_PER_SECOND,
        "{} bytes of Unmaps were sent in one second",
        peak_unmap_octets_per_second(&network)
    );
    for _ in 0..SECOND / TICK {
        for group in [10, 11, 12, 999] {
            network.send_speech(group);
        }
        network.tick();
    }
    assert_eq!([10, 11, 12, 999].map(|group| network.state_of(group)), [State::Active; 4]);
}

#[test]
fn a_full_bearer_preempts_while_the_store_is_down_and_resumes_conversations_after_a_crash() {
    // Each case has the number of groups, of subchannels, and of conversations that must resume.
    for (groups, subchannels, resumed) in [(1000, 200, 198), (17, 16, 16)] {
        let ports = format!("subchannel_ports = '40002-{}'", 40001 + 2 * subchannels);
        let mut network = Network::new(config(&ports, groups));
        let talk_for_a_second = |network: &mut Network| {
            for _ in 0..SECOND / TICK {
                for group in 0..subchannels {
                    network.send_speech(group);
                }
                network.tick();
            }
        };
        talk_for_a_second(&mut network);
        network.is_store_down = true;
        network.send_speech(groups - 1);
        assert_eq!(network.state_of(groups - 1), State::Active);
        network.crash_host(NO_CHANGES_STORED);
        let active = (0..subchannels).filter(|&group| network.state_of(group) == State::Active);
        assert_eq!(active.count(), resumed);
        talk_for_a_second(&mut network);
    }
}

#[test]
fn unmaps_lost_in_a_long_outage_are_repeated_within_a_tenth_of_the_gbr() {
    let mut network = Network::new(config(LARGE_BEARER, 1000));
    network.is_link_down = true;
    network.notify_link_state();
    for group in 0..400 {
        network.send_speech(group);
        network.apply_order(group, Order::Unmap);
        network.tick();
    }
    network.is_link_down = false;
    network.notify_link_state();
    network.send_speech(999);
    let packets_before_map =
        network.transmitted.iter().position(|packet| packet.sent == Sent::Map(999));
    assert!(packets_before_map.unwrap() <= 12);
    network.apply_order(999, Order::Unmap);
    network.wait(20 * SECOND);
    assert_eq!(unmap_count(&network), 401);
    assert!(
        peak_unmap_octets_per_second(&network) <= MAX_UNMAP_OCTETS_PER_SECOND,
        "{} bytes of Unmaps were sent in one second",
        peak_unmap_octets_per_second(&network)
    );
}

#[test]
fn the_quarantine_survives_a_change_of_ports_and_the_removal_of_the_bearer() {
    let shifted = "gbr_kbps = 256\nsubchannel_ports = '40004-40999'";
    let without_bearer = crate::config::Config::from_toml("").unwrap();
    for (interim_config, final_bearer) in [(None, shifted), (Some(without_bearer), LARGE_BEARER)] {
        let mut network = Network::new(config(LARGE_BEARER, 100));
        crash_with_unstored_maps(&mut network, 0..5);
        if let Some(interim_config) = interim_config {
            network.reconfigure(interim_config);
        }
        network.reconfigure(config(final_bearer, 100));
        network.wait(SECOND);
        for _ in 0..600 {
            network.send_speech(50);
            network.apply_order(50, Order::Unmap);
            network.tick();
        }
        assert_eq!(network.speech_received, 5 + 600);
    }
}

#[test]
fn while_the_store_is_down_conversations_start_and_end_as_usual() {
    let mut network = Network::new(config(LARGE_BEARER, 1000));
    network.wait(SECOND);
    network.is_store_down = true;
    for group in 0..1000 {
        network.send_speech(group);
        assert_eq!(network.state_of(group), State::Active, "group {group}");
        network.wait(10 * TICK);
    }
    network.crash_host(NO_CHANGES_STORED);
    for group in 0..600 {
        network.send_speech(group);
        network.apply_order(group, Order::Unmap);
        network.tick();
    }
}

#[test]
fn a_store_or_snapshot_from_the_previous_version_quarantines_every_unused_subchannel() {
    let to_previous_format = |snapshot: &mut serde_json::Value| {
        let bearer = snapshot["control"]["bearers"]["b"].as_object_mut().unwrap();
        bearer.remove("reservation").unwrap();
        let subchannel_numbers = bearer["numbers"].as_object_mut().unwrap();
        subchannel_numbers.remove("owed").unwrap();
        subchannel_numbers.remove("quarantined").unwrap();
    };
    for is_taken_over in [false, true] {
        let mut network = Network::new(config(LARGE_BEARER, 50));
        network.send_speech(0);
        network.wait(10 * TICK);
        if is_taken_over {
            for group in 1..5 {
                network.send_speech(group);
            }
            network.crash_host(NO_CHANGES_STORED);
            network.take_over(to_previous_format);
        } else {
            network.forget_reservation();
            for group in 1..5 {
                network.send_speech(group);
            }
            network.crash_host(NO_CHANGES_STORED);
        }
        network.send_speech(48);
        assert_eq!([0, 48].map(|group| network.state_of(group)), [State::Active, State::Waiting]);
        for _ in 0..10 * SECOND / TICK {
            for group in 44..50 {
                network.send_speech(group);
            }
            network.tick();
        }
        assert!((44..50).all(|group| network.state_of(group) == State::Active));
    }
}

#[test]
fn under_random_faults_no_handset_receives_the_speech_of_another_group() {
    let seeds = std::env::var("MB2U_CRASH_SEEDS").map_or(60, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let groups = [3, 8, 40][random.usize(..3)];
        let ports = format!(
            "subchannel_ports = '40002-{}'",
            [40003, 40007, 40025, 40201][random.usize(..4)]
        );
        let gbr = ["", "gbr_kbps = 256"][random.usize(..2)];
        let multiplex = ["none", "none", "floor", "all"][random.usize(..4)];
        let bearer = format!("{ports}\n{gbr}\nmultiplex = '{multiplex}'");
        println!("seed {seed}: {groups} groups, {bearer:?}");
        let mut network = Network::new(config(&bearer, groups));
        let mut is_talking = vec![false; groups];
        let mut reachable_at: Option<Nanos> = None;
        for _ in 0..2000 {
            let group = random.usize(..groups);
            match random.u32(..400) {
                // On average, up to four groups talk at once.
                0..80 => is_talking[group] = random.usize(..groups) < 4,
                80..100 => network.apply_order(group, Order::Unmap),
                100..103 => network.crash_host(random.usize(..4)),
                103..105 => network.restart(),
                105..108 => network.take_over(|_| {}),
                108..110 => network.is_store_down = !network.is_store_down,
                110 => {
                    network.is_link_down = true;
                    reachable_at = None;
                }
                111..125 if network.is_link_down => network.notify_link_state(),
                125..130 if network.is_link_down => {
                    // Notify the sidecar of the outage first, because it cannot recover from an
                    // unknown fault.
                    network.notify_link_state();
                    network.is_link_down = false;
                    reachable_at = Some(network.now + REACHABLE_AFTER);
                }
                130 => {
                    // Changing the m-line unmaps every conversation, and restarts the subchannel
                    // numbering.
                    let with_new_m_line = format!("{bearer}\naudio_m_line = {}", random.u8(3..16));
                    if network.is_link_down {
                        network.notify_link_state();
                    }
                    network.reconfigure(config(&with_new_m_line, groups));
                }
                _ => {}
            }
            if reachable_at.is_some_and(|at| at <= network.now) {
                reachable_at = None;
                network.notify_link_state();
            }
            for group in (0..groups).filter(|&group| is_talking[group]) {
                network.send_speech(group);
            }
            network.tick();
        }
        assert!(network.speech_received > 0, "seed {seed}");
    }
}
