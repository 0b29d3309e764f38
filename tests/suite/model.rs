//! 100,000 random inputs, with what must always hold checked after each.

use crate::support::*;
use fastrand::Rng;
use mb2u::{Order, State, Status};
use std::collections::{BTreeMap, HashSet};

const BEARERS: u16 = 4;
const CALLS: u16 = 12;

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn random_bearer(random: &mut Rng, n: u16) -> String {
    let lines = [
        pick(random, &["area = 'east'", "area = 'west'"]),
        pick(random, &["", "gbr_kbps = 40", "gbr_kbps = 100", "gbr_kbps = 170"]),
        pick(random, &["", "qci = 66"]),
        pick(random, &["", "subchannel_ports = '40002-40005'"]),
        pick(random, &["", "", "max_cid = 0", "max_cid = 2"]),
        pick(random, &["", "", "rtcp_mux = true", "multiplex = 'floor'", "multiplex = 'all'"]),
        pick(random, &["", "join_ms = 100"]),
    ];
    bearer(n, &lines.join("\n"))
}

fn random_call(random: &mut Rng, n: u16) -> String {
    let lines = [
        pick(random, &["areas = ['east']", "areas = ['west']", "areas = ['east', 'west']"]),
        pick(random, &["", "", "qci = [66]", "qci = [65]"]),
        pick(random, &["", "payload_kbps = 64"]),
        pick(random, &["", "media_key = 'k1'"]),
    ];
    call(n, &lines.join("\n"))
}

fn check(status: &Status, bearers: &[String]) {
    let mut taken = HashSet::new();
    for conversation in &status.conversations {
        assert_eq!(
            conversation.bearer.is_some(),
            matches!(conversation.state, State::Active | State::Unmapping)
        );
        let Some(name) = &conversation.bearer else { continue };
        let table = &bearers[name[1..].parse::<usize>().unwrap()];
        let (media, floor) =
            (conversation.media.unwrap().port(), conversation.floor.unwrap().port());
        let mut resources = vec![("ssrc", conversation.floor_ssrc.unwrap())];
        resources.extend(conversation.cids.iter().map(|&cid| ("cid", cid.into())));
        resources.extend((!table.contains("'all'")).then_some(("port", media.into())));
        resources.extend(
            (!table.contains("multiplex") && floor != media).then_some(("port", floor.into())),
        );
        assert!(
            resources.into_iter().all(|resource| taken.insert((name, resource))),
            "{status:#?}"
        );
        assert_eq!(status.bearers[name].area, conversation.area);
    }
    for (name, bearer) in &status.bearers {
        let own = || {
            status
                .conversations
                .iter()
                .filter(|conversation| conversation.bearer.as_ref() == Some(name))
        };
        assert_eq!(
            (own().count(), own().map(|it| it.cids.len()).sum()),
            (bearer.conversations, bearer.cids_in_use)
        );
        assert!(
            (own().filter_map(|it| it.admitted_kbps).sum::<f64>() - bearer.admitted_kbps).abs()
                < 1e-6
        );
        assert!(
            bearer.gbr_kbps.is_none_or(|budget| bearer.admitted_kbps <= budget.into()),
            "{bearer:?}"
        );
    }
}

#[test]
fn no_resource_is_given_twice_no_budget_is_exceeded_and_all_ends_free() {
    let random = &mut Rng::with_seed(24_380);
    let (mut bearers, mut calls) =
        (vec![String::new(); BEARERS.into()], vec![String::new(); CALLS.into()]);
    let (mut rig, mut sent, mut timers) = (Rig::new(""), 0, "timers.silence_ms = 1500\n");
    // What a handset knows from the bearers alone, and what the run has reached.
    let (mut announced, mut nonces, mut events) = (BTreeMap::new(), HashSet::new(), HashSet::new());
    for step in 0..100_000 {
        let (call, n) = (random.u16(..CALLS), random.u16(..BEARERS));
        match random.u8(..100) {
            kind @ ..65 => {
                let subtype = [REQUEST, TAKEN, IDLE, RELEASE_MULTI_TALKER][random.usize(..4)];
                _ = rig.send(
                    call,
                    &if kind < 50 {
                        rtp(random.u32(..6), step)
                    } else {
                        floor(subtype, step as u16)
                    },
                );
                sent += 1;
            }
            65..93 => rig.wait(random.u64(..60) * random.u64(1..8)),
            93..97 => {
                _ = rig.order(
                    call,
                    [Order::Map, Order::Unmap, Order::Unicast, Order::HoldOnUnicast]
                        [random.usize(..4)],
                )
            }
            change => {
                let keep = random.u8(..4) > 0;
                match change {
                    97 => {
                        bearers[usize::from(n)] =
                            if keep { random_bearer(random, n) } else { String::new() }
                    }
                    98 => {
                        calls[usize::from(call)] =
                            if keep { random_call(random, call) } else { String::new() }
                    }
                    _ => {
                        timers = pick(
                            random,
                            &[
                                "timers.silence_ms = 1500\n",
                                "timers = { silence_ms = 900, map_repeat_ms = 100, floor_repeats = 2 }\n",
                            ],
                        )
                    }
                }
                rig.reconfigure(&[timers, &keys([1]), &bearers.concat(), &calls.concat()].concat());
            }
        }
        let mut in_this_step = HashSet::new();
        for inner in rig.on_air() {
            let group = || field(&inner.payload, 2).unwrap().to_vec();
            match inner.what() {
                What::Map => {
                    let value = field(&inner.payload, 0).unwrap();
                    announced.insert((inner.bmsc_port, group()), be16(value, value.len() - 6));
                }
                What::Unmap => _ = announced.remove(&(inner.bmsc_port, group())),
                What::Media => {
                    let port = announced[&(inner.bmsc_port, format!("sip:g{call}@x").into_bytes())];
                    assert_eq!(port, inner.to.port());
                    let is_new =
                        inner.payload.len() > 45 && in_this_step.insert(inner.payload.clone());
                    assert!(!is_new || nonces.insert(nonce(&inner.payload)));
                }
                _ => {}
            }
        }
        events
            .extend(rig.events().iter().map(|event| event.rsplit(' ').next().unwrap().to_string()));
        check(&rig.status(), &bearers);
    }
    for reached in [
        "silence",
        "released",
        "unicast",
        "displaced",
        "no_bearer",
        "no_suitable_qci",
        "no_port",
        "no_bandwidth",
    ] {
        assert!(events.contains(reached), "{reached}");
    }
    rig.wait(10_000);
    let status = rig.status();
    assert_eq!(
        (status.packets_in, status.conversations.len(), rig.pipeline.poll_timeout()),
        (sent, 0, None)
    );
    assert!(status.bearers.values().all(|bearer| (
        bearer.conversations,
        bearer.cids_in_use,
        bearer.admitted_kbps
    ) == (0, 0, 0.0)));
}
