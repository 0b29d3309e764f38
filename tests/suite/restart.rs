//! Tests kills, signals, and starting with a state directory in any condition.

use crate::support::*;
use mb2u::rohc::Decompressor;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// Set `MB2U_KILLS=200` for a long run.
#[test]
fn kills_at_random_moments_lose_no_acknowledged_object_and_repeat_no_nonce() {
    let kills = std::env::var("MB2U_KILLS").map_or(8, |kills| kills.parse().unwrap());
    let site = &Site::new();
    let mut random = fastrand::Rng::with_seed(9);
    site.configure("timers.map_repeat_ms = 10");
    let bmsc = site.socket(6000);
    let talker = site.socket(7004);
    let mut sidecar = site.start("");
    site.put("/v1/keys/k1", &key_json(1));
    site.put("/v1/bearers/b0", &site.table_as_json(&bearer(0, "control_key = 'k1'\njoin_ms = 0")));
    site.put("/v1/calls/c0", &site.table_as_json(&call(0, "media_key = 'k1'")));
    // `acknowledged` holds each path's last acknowledged value. That is null after a deletion, and `None` while a
    // request for the path has had no response.
    let mut acknowledged = BTreeMap::<String, Option<Value>>::new();
    let mut nonces = HashMap::new();
    for kill in 0..kills {
        let killed = &AtomicBool::new(false);
        let mut random_for_changes = random.fork();
        std::thread::scope(|scope| {
            let ending = SetOnDrop(killed);
            scope.spawn(|| {
                // Every run uses the same SSRC and sequence numbers, with different payloads.
                for sequence in (0..).take_while(|_| !killed.load(Relaxed)) {
                    talker
                        .send_to(
                            &rtp_with(7, sequence % 40, 0, format!("{kill} {sequence}").as_bytes()),
                            site.at(5000),
                        )
                        .unwrap();
                    std::thread::sleep(Duration::from_micros(500));
                }
            });
            scope.spawn(|| {
                change_until_killed(site, killed, &mut random_for_changes, &mut acknowledged)
            });
            let mut handset = Decompressor::new(15).unwrap();
            let mut media_packets = 0;
            let packets_before_kill = random.u32(1..200);
            // Asserts that the datagram's nonce is new. Returns 1 for media and 0 for a control message.
            let mut record_nonce = |datagram: &[u8]| {
                let inner = InnerPacket::read(&mut handset, 0, 0, datagram).unwrap();
                assert_eq!(
                    nonces.insert(nonce(&inner.payload), kill),
                    None,
                    "a nonce was repeated"
                );
                u32::from(inner.is_media())
            };
            while media_packets < packets_before_kill {
                media_packets += record_nonce(&receive(&bmsc));
            }
            sidecar.signal(Signal::SIGKILL);
            assert_eq!(sidecar.exit_code(), None);
            drop(ending);
            let mut buffer = [0; 2048];
            bmsc.set_nonblocking(true).unwrap();
            while let Ok(len) = bmsc.recv(&mut buffer) {
                record_nonce(&buffer[..len]);
            }
            bmsc.set_nonblocking(false).unwrap();
        });
        sidecar = site.start("");
        for (path, expected) in
            acknowledged.iter().filter_map(|(path, value)| Some((path, value.as_ref()?)))
        {
            let (status, found) = site.request("GET", path, "");
            assert_eq!(
                if status == 404 { &Value::Null } else { &found },
                expected,
                "{path} after kill {kill}"
            );
        }
    }
    assert!(acknowledged.values().flatten().count() > 3);
    println!("{kills} kills, {} nonces", nonces.len());
}

/// Makes random changes through the API until the sidecar stops responding, and records them in `acknowledged`.
fn change_until_killed(
    site: &Site,
    killed: &AtomicBool,
    random: &mut fastrand::Rng,
    acknowledged: &mut BTreeMap<String, Option<Value>>,
) {
    while !killed.load(Relaxed) {
        let n = random.u16(1..6);
        let variant = random.u8(1..);
        let (path, body) = match random.u8(..4) {
            0 => (format!("/v1/keys/other{n}"), key_json(variant)),
            1 => (
                format!("/v1/bearers/b{n}"),
                site.table_as_json(&bearer(n, &format!("area = 'a{variant}'"))),
            ),
            2 => (
                format!("/v1/calls/c{n}"),
                site.table_as_json(&call(n, &format!("payload_kbps = {variant}"))),
            ),
            _ => (
                format!("/v1/calls/c0/members/m{n}"),
                json!({ "media": site.at(8000 + u16::from(variant)), "listening": true }),
            ),
        };
        acknowledged.insert(path.clone(), None);
        let method = if random.u8(..4) == 0 { "DELETE" } else { "PUT" };
        match site.try_request(method, &path, &body.to_string()) {
            Ok((200 | 201, Value::Null)) | Err(_) => return,
            Ok((200 | 201, value)) => acknowledged.insert(path, Some(value)),
            Ok((204 | 404, _)) => acknowledged.insert(path, Some(Value::Null)),
            Ok(refused) => panic!("{method} {path}: {refused:?}"),
        };
    }
}

#[test]
fn sigterm_forwards_the_received_packets_and_unmaps_each_conversation() {
    let site = Site::new();
    site.configure(&(bearer(0, "") + &call(0, "") + &call(1, "")));
    let sidecar = site.start("--batch-us 100000 --map-repeat-ms 60000");
    let mut bmsc = site.bmsc(0);
    let talker = site.socket(7004);
    for frame in 0..6 {
        talker.send_to(&rtp(7, frame), site.at(5000 + frame as u16 % 2)).unwrap();
    }
    sidecar.stop();
    let on_air = [(); 10].map(|()| bmsc.next());
    assert_eq!(
        (
            media(&on_air).len(),
            kinds(&on_air).iter().filter(|&&kind| kind == PacketKind::Unmap).count()
        ),
        (6, 2)
    );
    assert!(!site.path("state/api").exists());
}

#[test]
fn sighup_applies_a_good_file_without_a_gap_and_keeps_the_old_one_for_a_bad_file() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", "--map-repeat-ms 60000");
    let mut bmsc = site.bmsc(0);
    let talker = site.socket(7004);
    site.put("/v1/calls/c5", &site.table_as_json(&call(5, "")));
    site.put("/v1/calls/c0/members/m", &json!({ "media": site.at(8000) }));
    site.run_ok("ctl map c0");
    assert_eq!(bmsc.next().kind(), PacketKind::Map);
    for (frame, (extra, logged)) in
        (0..).zip([("", "configuration reloaded"), ("lisen = 1", "mb2u.toml:15: calls.c1.lisen")])
    {
        site.configure(&(bearer(0, "") + &call(0, "") + &call(1, extra)));
        sidecar.signal(Signal::SIGHUP);
        site.wait_for_log("run", logged);
        talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
        assert_eq!(bmsc.next().payload, rtp(7, frame));
        let calls = site.get("/v1/calls");
        assert!(calls.as_object().unwrap().keys().eq(["c0", "c1", "c5"]));
        assert!(calls["c0"]["members"]["m"].is_object());
    }
}

#[test]
fn the_file_overrides_the_store_and_a_stored_object_that_conflicts_is_set_aside() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", "");
    site.put("/v1/calls/c0", &site.table_as_json(&call(0, "payload_kbps = 64")));
    site.put("/v1/calls/c1", &site.table_as_json(&call(1, "media_key = 'k4'")));
    sidecar.stop();
    site.configure(&call(0, ""));
    let sidecar = site.start("");
    assert_eq!(site.get("/v1/calls/c0")["payload_kbps"], 24);
    assert!(
        site.get("/v1/status")["set_aside"][0].as_str().unwrap().starts_with("calls.c1.media_key")
    );
    sidecar.stop();
    let _sidecar = site.start_simple("", "", "");
    assert_eq!(site.get("/v1/calls/c1")["media_key"], "k4");
}

#[test]
fn a_damaged_missing_or_newer_store_is_refused_and_a_damaged_one_is_not_replaced() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", "");
    site.put("/v1/calls/c1", &site.table_as_json(&call(1, "group = 'sip:needle@x'")));
    drop(sidecar);
    let intact = site.read("state/state.redb");
    let mut flipped = intact.clone();
    for at in (0..intact.len() - 6).filter(|&at| intact[at..].starts_with(b"needle")) {
        flipped[at] ^= 1;
    }
    for damaged in [
        vec![],
        intact[..intact.len() / 2].into(),
        vec![0; intact.len()],
        [&intact[..4096], &vec![0xff; intact.len() - 4096]].concat(),
        flipped,
    ] {
        site.write("state/state.redb", &damaged);
        let ran = site.run("run");
        assert_eq!(ran.code, 1, "{}", ran.err);
        assert!(ran.err.contains("damaged"), "{}", ran.err);
        assert!(!ran.err.contains("panicked"), "{}", ran.err);
        assert!(site.read("state/state.redb").len() == damaged.len());
    }
    std::fs::remove_file(site.path("state/state.redb")).unwrap();
    assert!(site.run("run").err.contains("state.redb is missing"));
    site.write("state/format", "3\n");
    assert!(site.run("run").err.contains("format 3, from a newer mb2u"));
}

/// Each version of mb2u must be able to open the stores of all earlier versions.
#[test]
fn a_format_1_store_is_migrated_without_loss() {
    let site = Site::new();
    site.create_format_1_state();
    site.configure(
        &(bearer(0, "")
            + &call(0, "media_key = 'again'")
            + &keys([1]).replace("keys.k1", "keys.again")),
    );
    let sidecar = site.start("");
    let mut bmsc = site.bmsc(0);
    assert_eq!(site.get("/v1/calls/stored")["members"]["m"]["floor_key"], "k1");
    assert_eq!(
        (&site.get("/v1/bearers/stored")["area"], &site.get("/v1/status")["set_aside"]),
        (&json!("elsewhere"), &json!([]))
    );
    site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
    assert_eq!(
        nonce(&bmsc.next_media()).3 >> 16,
        1 << 19,
        "the first ROC must be the stored high-water mark"
    );
    let all_objects = || ["keys", "bearers", "calls"].map(|kind| site.get(&format!("/v1/{kind}")));
    let migrated = all_objects();
    drop(sidecar);
    assert_eq!(site.text("state/format"), "2\n");
    let _sidecar = site.start("");
    site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
    assert!(all_objects() == migrated);
    assert!(nonce(&bmsc.next_media()).3 >> 16 > 1 << 19);
}

#[test]
fn systemd_gets_ready_watchdog_reloading_and_stopping_notifications() {
    let site = Site::new();
    let systemd = std::os::unix::net::UnixDatagram::bind(site.path("notify")).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let mut sidecar =
        site.spawn("run", site.command("run").env("NOTIFY_SOCKET", site.path("notify")));
    let expect = |start: &str| {
        let mut buffer = [0; 100];
        eventually(start, || {
            systemd.recv(&mut buffer).is_ok_and(|len| buffer[..len].starts_with(start.as_bytes()))
        });
    };
    expect("READY=1");
    expect("WATCHDOG=1");
    sidecar.signal(Signal::SIGHUP);
    expect("RELOADING=1\nMONOTONIC_USEC=");
    expect("READY=1");
    sidecar.signal(Signal::SIGTERM);
    expect("STOPPING=1");
    assert_eq!(sidecar.exit_code(), Some(0));
}

#[test]
fn a_state_directory_that_others_share_is_refused_and_an_empty_one_is_made_private() {
    use std::os::unix::fs::PermissionsExt;
    // Each case has three values: the directory's initial mode, the name of an entry in the directory, and the expected
    // final mode. The last is `None` if the sidecar must refuse the directory.
    for (mode, entry, final_mode) in [
        (0o1777, None, None),
        (0o2775, Some("minutes"), None),
        (0o755, Some("postgresql"), Some(0o755)),
        (0o755, None, Some(0o700)),
        (0o777, Some("lost+found"), Some(0o700)),
    ] {
        let site = Site::on_loopback();
        let state = site.path("state");
        std::fs::create_dir_all(state.join(entry.unwrap_or(""))).unwrap();
        std::fs::set_permissions(&state, std::fs::Permissions::from_mode(mode)).unwrap();
        let mode_now = || state.metadata().unwrap().permissions().mode() & 0o7777;
        let Some(expected) = final_mode else {
            let ran = site.run("run");
            assert_eq!((ran.code, mode_now()), (1, mode), "{}", ran.err);
            assert!(ran.err.contains("needs a directory of its own"), "{}", ran.err);
            assert_eq!(state.read_dir().unwrap().count(), entry.iter().count());
            continue;
        };
        site.configure("");
        site.start("").stop();
        assert!(site.text("run.log").contains(&format!("{mode:04o}")), "the log omits the mode");
        site.start("").stop();
        let database = site.path("state/state.redb").metadata().unwrap();
        assert_eq!((mode_now(), database.permissions().mode() & 0o777), (expected, 0o600));
    }
}
