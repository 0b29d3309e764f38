//! Tests take-overs that fail or are disturbed. After a failure, the old process must continue as if no take-over had
//! been attempted.

use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// More calls than a worker polls, so that some are read through io_uring.
const CALLS: u16 = 24;

struct RunningSidecar {
    site: Site,
    sidecar: Process,
    bmsc: Bmsc,
    server: UdpSocket,
    /// The frame that `talk` sends, and that `assert_still_serving` expects.
    frame: u32,
}

fn configuration() -> String {
    keys([1])
        + &bearer(0, "")
        + &(0..CALLS).map(|n| call(n, "media_key = 'k1'")).collect::<String>()
}

impl RunningSidecar {
    fn new() -> Self {
        let site = Site::new();
        site.configure(&configuration());
        let bmsc = site.bmsc(0);
        let server = site.socket(7000);
        let sidecar = site.start("--stale-ms 0 --workers 2");
        let mut running = Self { sidecar, site, bmsc, server, frame: 0 };
        running.talk();
        running.assert_still_serving();
        running
    }

    fn talk(&self) {
        for n in 0..CALLS {
            self.server.send_to(&rtp(n.into(), self.frame), self.site.at(5000 + n)).unwrap();
        }
    }

    /// Asserts that each call's latest frame is broadcast once with no Unmap, and that the API still stores changes.
    /// Then advances to the next frame.
    fn assert_still_serving(&mut self) {
        let packets = std::iter::repeat_with(|| self.bmsc.next())
            .inspect(|inner| assert_ne!(inner.kind(), PacketKind::Unmap));
        let speech = packets.filter(InnerPacket::is_media).take(CALLS.into());
        let mut decrypted = Vec::from_iter(speech.map(|inner| decrypt(1, &inner.payload)));
        decrypted.sort();
        assert_eq!(decrypted, Vec::from_iter((0..CALLS).map(|n| rtp(n.into(), self.frame))));
        self.frame += 1;
        self.site.put(&format!("/v1/keys/n{}", self.frame), &key_json(9));
        assert_eq!(self.site.get("/v1/keys").as_object().unwrap().len(), 1 + self.frame as usize);
    }

    fn spawn_new_process(&self) -> Process {
        self.site.spawn(
            "new_process",
            &mut self.site.command("run --take-over --config mb2u.toml --stale-ms 0"),
        )
    }
}

/// A mock of the new process. It implements version 1 of the take-over protocol by hand, and discards the file
/// descriptors that it is sent.
struct FakeNewProcess(UnixStream);

impl FakeNewProcess {
    fn connect(site: &Site) -> Self {
        let stream = UnixStream::connect(site.path("state/take-over")).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(stream)
    }

    /// Sends a message to the old process, and returns the reply.
    fn ask(&mut self, message: &Value) -> Value {
        let json = message.to_string();
        self.0
            .write_all(&[&(json.len() as u32).to_be_bytes(), &[0; 4], json.as_bytes()].concat())
            .unwrap();
        let mut read = |len: u32| {
            let mut bytes = vec![0; len as usize];
            self.0.read_exact(&mut bytes).unwrap();
            bytes
        };
        let lengths = read(8);
        let reply = read(be32(&lengths, 0));
        // The file descriptors follow in groups of up to 253, each attached to one octet.
        read(be32(&lengths, 4).div_ceil(253));
        serde_json::from_slice(&reply).unwrap()
    }
}

#[test]
fn a_bad_configuration_is_refused_with_its_cause() {
    let mut running = RunningSidecar::new();
    let _occupied_port = running.site.socket(5900);
    let without_key = configuration().replace(&keys([1]), "[keys.k1]\nfile = 'gone.toml'\n");
    running.site.write("secret", "11".repeat(32));
    for (config, code, cause) in [
        (configuration() + "[timers]\nsilence = 1", 2, "silence_ms"),
        (configuration() + &call(900, ""), 1, "stop the program that uses the port"),
        (String::new(), 1, "the file is empty"),
        (without_key, 1, "would interrupt its service"),
        (configuration() + "[runtime]\ncores = [999]", 2, "may not use core 999"),
        (
            configuration()
                + "[cluster]\netcd = 'http://localhost:1'\nname = 'n'\nsecret_file = 'secret'",
            1,
            "only with a restart",
        ),
    ] {
        running.site.configure(&config);
        running.talk();
        assert_eq!(running.spawn_new_process().exit_code(), Some(code), "{cause}");
        assert!(
            running.site.text("new_process.log").contains(cause),
            "{}",
            running.site.text("new_process.log")
        );
        running.assert_still_serving();
    }
    running.site.wait_for_log("run", "would interrupt its service");
    running.site.configure(&configuration());
    running.talk();
    running.site.take_over(&mut running.sidecar, "--stale-ms 0");
    running.assert_still_serving();
}

#[test]
fn the_old_process_continues_if_the_new_one_disconnects_or_sends_nonsense_at_any_step() {
    let mut running = RunningSidecar::new();
    let hello = |version: u32| json!({ "hello": { "versions": [version], "release": "9.9" } });
    let refusal = FakeNewProcess::connect(&running.site).ask(&hello(77));
    assert!(refusal["refusal"].as_str().unwrap().contains("restart instead"), "{refusal}");
    let steps =
        [(hello(1), "welcome"), (json!("proceed"), "offer"), (json!("prepared"), "last_state")];
    for (steps_completed, sends_nonsense) in (0..=steps.len())
        .flat_map(|steps_completed| [(steps_completed, false), (steps_completed, true)])
    {
        let mut new_process = FakeNewProcess::connect(&running.site);
        for (message, reply_kind) in &steps[..steps_completed] {
            assert!(new_process.ask(message)[reply_kind].is_object(), "{reply_kind}");
        }
        running.talk();
        if sends_nonsense {
            assert!(new_process.ask(&json!({ "offer": 3 }))["refusal"].is_string());
        }
        drop(new_process);
        running.assert_still_serving();
    }
}

#[test]
fn health_probes_and_metrics_are_served_while_a_new_process_prepares() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", &format!("--metrics {}", site.at(9469)));
    let mut new_process = FakeNewProcess::connect(&site);
    new_process.ask(&json!({ "hello": { "versions": [1], "release": "9.9" } }));
    assert!(new_process.ask(&json!("proceed"))["offer"].is_object());
    for path in ["/live", "/ready", "/metrics"] {
        assert_eq!(&crate::api::scrape(&site, path)[9..12], "200");
    }
    // The take-over has not timed out meanwhile.
    assert!(new_process.ask(&json!("prepared"))["last_state"].is_object());
    drop(new_process);
    sidecar.stop();
}

#[test]
fn killing_or_pausing_the_new_process_at_any_moment_leaves_exactly_one_sidecar_that_may_send() {
    let mut running = RunningSidecar::new();
    let mut random = fastrand::Rng::with_seed(14);
    let take_overs_begun =
        |running: &RunningSidecar| running.site.text("run.log").matches("has begun").count();
    let take_overs_ended = |running: &RunningSidecar| {
        let log = running.site.text("run.log");
        log.matches("has failed").count() + log.matches("has taken over").count()
    };
    for round in 0..12 {
        let before = take_overs_begun(&running);
        let new_process = running.spawn_new_process();
        while take_overs_begun(&running) == before {}
        std::thread::sleep(Duration::from_micros(random.u64(..40_000) * (round % 4) / 3));
        new_process.signal(if round == 0 { Signal::SIGSTOP } else { Signal::SIGKILL });
        eventually("the take-over ends", || take_overs_ended(&running) > before);
        drop(new_process);
        if running.site.text("run.log").contains("has taken over") {
            // The take-over had already completed, so the signal killed the active sidecar.
            assert_eq!(running.sidecar.exit_code(), Some(0));
            running.sidecar = running.site.start("--stale-ms 0");
        }
        running.talk();
        running.assert_still_serving();
    }
}

#[test]
fn if_the_old_process_dies_during_a_take_over_the_new_one_starts_as_after_a_kill() {
    let mut running = RunningSidecar::new();
    running.sidecar.pause();
    let new_process = running.spawn_new_process();
    eventually("the new process connects", || {
        let sockets =
            std::fs::read_to_string(format!("/proc/{}/net/unix", new_process.0.id())).unwrap();
        sockets.matches(running.site.path("state/take-over").to_str().unwrap()).count() > 1
    });
    // This assignment drops the old process, which kills it.
    running.sidecar = new_process;
    running.site.wait_for_log("new_process", " ready ");
    assert!(
        running.site.text("new_process.log").contains("the new process starts normally instead")
    );
    running.talk();
    running.assert_still_serving();
}

#[test]
fn signals_during_a_take_over_reach_the_new_process() {
    for (signal, logged) in
        [(Signal::SIGHUP, "configuration reloaded"), (Signal::SIGTERM, "stopped")]
    {
        let mut running = RunningSidecar::new();
        // The key file is a FIFO, so the new process blocks on it until the signal has been sent.
        let pipe = running.site.path("slow.toml");
        nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
        running.site.configure(&(configuration() + "[keys.slow]\nfile = 'slow.toml'\n"));
        let _new_process = running.spawn_new_process();
        let key = std::fs::OpenOptions::new().write(true).open(&pipe).unwrap();
        running.site.configure(&configuration());
        running.sidecar.signal(signal);
        std::thread::sleep(Duration::from_millis(300));
        std::fs::remove_file(pipe).unwrap();
        drop(key);
        assert_eq!(running.sidecar.exit_code(), Some(0));
        running.site.wait_for_log("new_process", logged);
    }
}

#[test]
fn sigusr2_with_another_state_directory_starts_no_second_sidecar() {
    let site = Site::new();
    site.configure("[runtime]\nstate_dir = 'state'\n");
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_mb2u"));
    let old = site
        .spawn("run", command.args(["run", "--config", "mb2u.toml"]).current_dir(site.path("")));
    site.wait_for_log("run", " ready ");
    site.configure("[runtime]\nstate_dir = 'other'\n");
    old.signal(Signal::SIGUSR2);
    site.wait_for_log("run", "state_dir changes only with a restart");
    site.wait_for_log("run", "the old process keeps running");
}

#[test]
fn simultaneous_new_processes_take_over_one_after_another() {
    let mut running = RunningSidecar::new();
    let mut new_processes = [(); 3].map(|()| running.spawn_new_process());
    running.talk();
    assert_eq!(running.sidecar.exit_code(), Some(0));
    eventually("only one new process is left", || {
        let codes =
            new_processes.iter_mut().filter_map(|new_process| new_process.0.try_wait().unwrap());
        codes.inspect(|code| assert!(code.success())).count() == 2
    });
    running.assert_still_serving();
}
