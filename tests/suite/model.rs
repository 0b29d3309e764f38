//! A model test, which applies 100,000 random inputs to the pipeline and checks the invariants after each one.

use crate::support::*;
use fastrand::Rng;
use mb2u::{ConversationStatus, DropReason, Order, State, Status, Urgency};
use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap, HashSet};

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
        pick(random, &["", "late_entry_ms = 150"]),
        pick(random, &["", "bundle_maps = true"]),
    ];
    bearer(n, &lines.join("\n"))
}

fn random_call(random: &mut Rng, n: u16) -> String {
    let lines = [
        pick(random, &["areas = ['east']", "areas = ['west']", "areas = ['east', 'west']"]),
        pick(random, &["", "", "qci = [66]", "qci = [65]"]),
        pick(random, &["", "payload_kbps = 64"]),
        pick(random, &["", "media_key = 'k1'"]),
        pick(random, &["", "", "priority = 1", "priority = 2"]),
        pick(random, &["", "", "", "", "", "urgency = 'imminent_peril'", "urgency = 'emergency'"]),
        pick(random, &["", "", "", "min_listeners = 1", "min_listeners = 2"]),
    ];
    call(n, &lines.join("\n"))
}

/// For each call, the bearer that each of its members hears.
type Members = Vec<Vec<u16>>;

fn call_with_members(table: &str, members: &[u16]) -> String {
    let member = |(name, bearer): (usize, &u16)| {
        format!(
            "members.m{name} = {{ media = '127.0.0.1:8000', listening = true, tmgis = ['{bearer:06x}99f907'] }}\n"
        )
    };
    if table.is_empty() {
        String::new()
    } else {
        table.to_string() + &String::from_iter(members.iter().enumerate().map(member))
    }
}

/// The model's own record of when each call last had a talker.
#[derive(Default, Clone, Copy)]
struct Speech {
    /// When the last speech packet arrived, unless a Floor Idle or a new configuration has followed.
    last_packet_ms: Option<u64>,
    /// The last time that any input could have started the hang time.
    last_input_ms: u64,
}

fn number(name: &str) -> usize {
    name[1..].parse().unwrap()
}

fn lacks_listeners(conversation: &ConversationStatus) -> bool {
    conversation.listeners < conversation.min_listeners.into()
        && conversation.urgency != Urgency::Emergency
}

/// Asserts that each conversation's listeners are the members who hear a bearer of its area.
fn check_listeners(status: &Status, members: &Members) {
    for conversation in &status.conversations {
        let is_in_area = |bearer: &&u16| {
            status
                .bearers
                .get(&*format!("b{bearer}"))
                .is_some_and(|bearer| bearer.area == conversation.area)
        };
        let expected = members[number(&conversation.call)].iter().filter(is_in_area).count();
        assert_eq!(conversation.listeners as usize, expected, "{conversation:?}");
    }
}

/// Asserts that no conversation was given a subchannel without enough listeners, and that none yielded during its hang
/// time or lost its subchannel for lack of listeners during speech.
fn check_events(
    status: &Status,
    events: &[String],
    speech: &[Speech],
    now_ms: u64,
    hang_time_ms: u64,
) {
    for words in events.iter().map(|event| event.split(' ').collect::<Vec<_>>()) {
        let silent_for_ms =
            |call| speech[number(call)].last_packet_ms.map_or(u64::MAX, |ms| now_ms - ms);
        match words[..] {
            ["mapped", call, bearer] => {
                let mut mapped =
                    conversations_on(status, bearer).filter(|mapped| &*mapped.call == call);
                assert!(!mapped.any(lacks_listeners), "{call}: {status:#?}");
            }
            ["unmapped", call, _, "yielded"] => {
                assert!(silent_for_ms(call) >= hang_time_ms, "{call}")
            }
            ["unmapped", call, _, "too_few_listeners"] => {
                assert!(silent_for_ms(call) >= 400, "{call}")
            }
            _ => {}
        }
    }
}

/// Asserts that conversations share a port, SSRC or CID only where multiplexing allows it, and that each bearer's
/// totals match its conversations and are within its GBR.
fn check_resources(status: &Status, bearers: &[String]) {
    let mut in_use = HashSet::new();
    for conversation in &status.conversations {
        assert_eq!(
            conversation.bearer.is_some(),
            matches!(conversation.state, State::Active | State::Unmapping)
        );
        let Some(name) = &conversation.bearer else { continue };
        let table = table(bearers, name);
        let media = conversation.media.unwrap().port();
        let floor = conversation.floor.unwrap().port();
        let mut resources = vec![("ssrc", conversation.floor_ssrc.unwrap())];
        resources.extend(conversation.cids.iter().map(|&cid| ("cid", cid.into())));
        if !table.contains("'all'") {
            resources.push(("port", media.into()));
        }
        if !table.contains("multiplex") && floor != media {
            resources.push(("port", floor.into()));
        }
        for resource in resources {
            let is_unused = in_use.insert((name, resource));
            assert!(is_unused, "{status:#?}");
        }
        assert_eq!(status.bearers[name].area, conversation.area);
    }
    for (name, bearer) in &status.bearers {
        let on_this_bearer = || conversations_on(status, name);
        assert_eq!(
            (
                on_this_bearer().count(),
                on_this_bearer().map(|conversation| conversation.cids.len()).sum()
            ),
            (bearer.conversations, bearer.cids_in_use)
        );
        assert!(
            (on_this_bearer().filter_map(|conversation| conversation.admitted_kbps).sum::<f64>()
                - bearer.admitted_kbps)
                .abs()
                < 1e-6
        );
        assert!(bearer.gbr_kbps.is_none_or(|gbr| bearer.admitted_kbps <= gbr.into()), "{bearer:?}");
    }
}

fn preemption_priority(conversation: &ConversationStatus) -> (Urgency, u8) {
    (conversation.urgency, conversation.priority)
}

/// Returns the TOML table of the bearer or call that has this name, such as `b2` or `c7`.
fn table<'a>(tables: &'a [String], name: &str) -> &'a str {
    &tables[number(name)]
}

fn conversations_on<'a>(
    status: &'a Status,
    bearer: &'a str,
) -> impl Iterator<Item = &'a ConversationStatus> {
    status
        .conversations
        .iter()
        .filter(move |conversation| conversation.bearer.as_deref() == Some(bearer))
}

/// Checks admission decisions. For each configuration, it caches the admitted rate in kbit/s of a call that is alone on
/// a bearer, or `None` if the bearer cannot admit the call.
#[derive(Default)]
struct AdmissionChecker(HashMap<String, Option<f64>>);

impl AdmissionChecker {
    /// Asserts that no conversation with enough listeners waits if it would fit after pre-empting all conversations of
    /// lower priority, and after removing the equals for which `must_yield(equal, waiting)` holds.
    fn check(
        &mut self,
        status: &Status,
        (timers, bearers, calls): (&str, &[String], &[String]),
        must_yield: impl Fn(&ConversationStatus, &ConversationStatus) -> bool,
    ) {
        let waiting =
            status.conversations.iter().filter(|conversation| conversation.state == State::Waiting);
        let waiting = Vec::from_iter(waiting.filter(|conversation| !lacks_listeners(conversation)));
        assert_eq!(waiting.len(), status.conversations_waiting);
        for waiting in waiting {
            for (name, bearer) in
                status.bearers.iter().filter(|(_, bearer)| bearer.area == waiting.area)
            {
                let staying: Vec<_> = conversations_on(status, name)
                    .filter(|other| {
                        match preemption_priority(other).cmp(&preemption_priority(waiting)) {
                            Ordering::Equal => !must_yield(other, waiting),
                            order => order.is_gt(),
                        }
                    })
                    .collect();
                let mut bearer_table = table(bearers, name).to_string();
                // The port range that ends at 40005 has two subchannels.
                let has_port = staying.len() < 2 || !bearer_table.contains("40005");
                // The conversations that cannot be pre-empted may have reserved both CIDs.
                if staying.len() >= 2 {
                    bearer_table = bearer_table.replace("max_cid = 2", "max_cid = 0");
                }
                let rate_kbps = self.admitted_rate_alone(
                    [timers, &keys([1]), &bearer_table, table(calls, &waiting.call)]
                        .concat()
                        .replace("min_listeners", "#"),
                    &waiting.call,
                );
                let staying_kbps: f64 =
                    staying.iter().filter_map(|conversation| conversation.admitted_kbps).sum();
                let fits = |rate_kbps| {
                    bearer.gbr_kbps.is_none_or(|gbr| staying_kbps + rate_kbps < f64::from(gbr))
                };
                assert!(
                    !has_port || !rate_kbps.is_some_and(fits),
                    "call {} waits although it would fit on a bearer: {status:#?}",
                    waiting.call
                );
            }
        }
    }

    fn admitted_rate_alone(&mut self, config: String, call: &str) -> Option<f64> {
        *self.0.entry(config).or_insert_with_key(|config| {
            let mut fixture = PipelineFixture::new(config);
            fixture.command(call[1..].parse().unwrap(), Order::Map);
            fixture
                .status()
                .conversations
                .iter()
                .find_map(|conversation| conversation.admitted_kbps)
        })
    }
}

/// Asserts that, wherever a conversation was pre-empted, the bearer now carries a conversation of higher priority.
fn check_preemptions(status: &Status, events: &[String]) {
    for words in events.iter().map(|event| event.split(' ').collect::<Vec<_>>()) {
        let ["unmapped", call, bearer, "preempted"] = words[..] else { continue };
        let area = &status.bearers[bearer].area;
        let mut preempted = status
            .conversations
            .iter()
            .filter(|conversation| &*conversation.call == call && conversation.area == *area);
        assert!(preempted.all(|victim| {
            conversations_on(status, bearer)
                .any(|other| preemption_priority(other) > preemption_priority(victim))
        }));
    }
}

#[test]
fn random_inputs_never_share_a_resource_exceed_the_gbr_invert_priorities_or_leak_a_resource() {
    let random = &mut Rng::with_seed(24_380);
    let mut bearers = vec![String::new(); BEARERS.into()];
    let mut calls = vec![String::new(); CALLS.into()];
    let mut fixture = PipelineFixture::new("");
    let mut packets_sent = 0;
    let mut timers = "timers = { silence_ms = 1500, hang_time_ms = 300 }\n";
    // For each bearer and group, the media port that a handset has learned from the Maps.
    let mut mapped_ports = BTreeMap::new();
    let mut nonces = HashSet::new();
    let mut reasons_seen = HashSet::new();
    let mut admission = AdmissionChecker::default();
    let mut hang_time_ms = 300;
    let mut members: Members = vec![Vec::new(); CALLS.into()];
    let mut speech = [Speech::default(); CALLS as usize];
    for step in 0..100_000 {
        let call = random.u16(..CALLS);
        let n = random.u16(..BEARERS);
        let input_kind = random.u8(..101);
        let mut talking_call = None;
        match input_kind {
            ..65 => {
                let subtype = [REQUEST, TAKEN, IDLE, RELEASE_MULTI_TALKER][random.usize(..4)];
                let flags = [0, 0, 0, IMMINENT_PERIL, EMERGENCY][random.usize(..5)];
                let datagram = if input_kind < 50 {
                    rtp(random.u32(..6), step)
                } else {
                    with_floor_indicator(floor(subtype, step as u16), flags)
                };
                let is_new = fixture.send(call, &datagram) != Err(DropReason::Duplicate);
                let speech = &mut speech[usize::from(call)];
                speech.last_input_ms = fixture.ms;
                if input_kind < 50 && is_new {
                    speech.last_packet_ms = Some(fixture.ms);
                    talking_call = Some(format!("c{call}"));
                } else if subtype == IDLE {
                    speech.last_packet_ms = None;
                }
                packets_sent += 1;
            }
            65..93 => fixture.wait(random.u64(..60) * random.u64(1..8)),
            93..97 => {
                let commands = [Order::Map, Order::Unmap, Order::Unicast, Order::HoldOnUnicast];
                fixture.command(call, commands[random.usize(..4)]);
                speech[usize::from(call)].last_input_ms = fixture.ms;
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
                            if keep { random_call(random, call) } else { String::new() };
                        speech[usize::from(call)].last_packet_ms = None;
                    }
                    99 => {
                        members[usize::from(call)] =
                            Vec::from_iter((0..random.u8(..5)).map(|_| random.u16(..BEARERS)))
                    }
                    _ => {
                        (timers, hang_time_ms) = [
                            ("timers = { silence_ms = 1500, hang_time_ms = 300 }\n", 300),
                            ("timers = { silence_ms = 12000, hang_time_ms = 600 }\n", 600),
                            // The default hang time is longer than this silence, so nobody yields.
                            (
                                "timers = { silence_ms = 900, map_repeat_ms = 100, floor_repeats = 2 }\n",
                                u64::MAX,
                            ),
                        ][random.usize(..3)];
                    }
                }
                let calls = calls
                    .iter()
                    .zip(&members)
                    .map(|(call, members)| call_with_members(call, members));
                fixture.reconfigure(
                    &[timers, &keys([1]), &bearers.concat(), &String::from_iter(calls)].concat(),
                );
            }
        }
        let mut payloads_in_this_step = HashSet::new();
        for inner in fixture.take_on_air() {
            let group = |message: &[u8]| field(message, GROUP_ID_FIELD).unwrap().to_vec();
            match inner.kind() {
                PacketKind::Map => {
                    for map in messages(&inner.payload) {
                        let value = field(map, SUBCHANNEL_FIELD).unwrap();
                        mapped_ports
                            .insert((inner.bmsc_port, group(map)), be16(value, value.len() - 6));
                    }
                }
                PacketKind::Unmap => {
                    _ = mapped_ports.remove(&(inner.bmsc_port, group(&inner.payload)))
                }
                PacketKind::Media => {
                    let port =
                        mapped_ports[&(inner.bmsc_port, format!("sip:g{call}@x").into_bytes())];
                    assert_eq!(port, inner.to.port());
                    // A clear RTP packet has 45 octets. A call sends the same ciphertext to each of its areas, so check
                    // each ciphertext only once.
                    let is_encrypted = inner.payload.len() > 45;
                    if is_encrypted && payloads_in_this_step.insert(inner.payload.clone()) {
                        assert!(nonces.insert(nonce(&inner.payload)));
                    }
                }
                _ => {}
            }
        }
        let status = fixture.status();
        let new_events = fixture.take_events();
        check_resources(&status, &bearers);
        check_listeners(&status, &members);
        // A waiting talker is admitted with its next packet. Speech counts as arriving for 400 ms after a packet.
        let must_yield = |equal: &ConversationStatus, waiting: &ConversationStatus| {
            let silent_for_ms = fixture.ms - speech[number(&equal.call)].last_input_ms;
            talking_call.as_deref() == Some(&*waiting.call)
                && silent_for_ms >= hang_time_ms.max(400)
        };
        admission.check(&status, (timers, &bearers, &calls), must_yield);
        check_events(&status, &new_events, &speech, fixture.ms, hang_time_ms);
        // Check only after a packet, because a wait or a new configuration may cause many changes in one step.
        if input_kind < 65 {
            check_preemptions(&status, &new_events);
        }
        reasons_seen
            .extend(new_events.iter().map(|event| event.rsplit(' ').next().unwrap().to_string()));
    }
    for reason in [
        "silence",
        "released",
        "unicast",
        "displaced",
        "preempted",
        "yielded",
        "too_few_listeners",
        "no_bearer",
        "no_suitable_qci",
        "no_port",
        "no_bandwidth",
    ] {
        assert!(reasons_seen.contains(reason), "{reason}");
    }
    fixture.wait(15_000);
    let status = fixture.status();
    assert_eq!(
        (status.packets_in, status.conversations.len(), fixture.pipeline.poll_timeout()),
        (packets_sent, 0, None)
    );
    assert!(status.bearers.values().all(|bearer| (
        bearer.conversations,
        bearer.cids_in_use,
        bearer.admitted_kbps
    ) == (0, 0, 0.0)));
}
