//! Checks that a failed command leaves its output files unchanged, and that special files work as outputs.

use super::*;
use nix::sys::signal::Signal;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, symlink};
use std::process::Stdio;

const OLD: &str = "the old contents";

/// Returns a capture with one second of G.711.
fn speech() -> Vec<u8> {
    let packet = |frame: u32| {
        let mut packet = rtp_with(7, frame as u16, 160 * frame, &[0x80; 160]);
        packet[1] = 0;
        flows::record_between([1, 2], 5000, frame, &packet)
    };
    write(&Vec::from_iter((0..50).map(packet)))
}

/// Creates a site with two files: `in` is a capture of speech, and `bearer` is the result of converting `in`.
fn site_with_captures() -> Site {
    let site = Site::on_loopback();
    site.write("in", speech());
    site.run_ok("convert in bearer");
    site
}

/// Appends a record with an impossibly large length to the capture.
fn damaged(capture: &[u8]) -> Vec<u8> {
    [capture, &[0; 8], &[0xff, 0xff, 0xff, 0x7f], &[0; 100]].concat()
}

/// Returns the path and contents of each file in the site's directory and in its subdirectory `heard`.
fn files(site: &Site) -> std::collections::BTreeMap<std::path::PathBuf, Vec<u8>> {
    let entries = ["", "heard"].into_iter().flat_map(|name| fs::read_dir(site.path(name)).unwrap());
    let paths = entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_file());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn a_failed_command_changes_no_file_and_creates_none() {
    let site = site_with_captures();
    site.write("damaged", damaged(&speech()));
    site.write("damaged-bearer", damaged(&site.read("bearer")));
    site.write("empty", write(&[]));
    site.write("call.toml", call(0, "listen = '0.0.0.0:5000'"));
    site.write("other-call.toml", call(0, "listen = '0.0.0.0:6000'"));
    fs::create_dir(site.path("heard")).unwrap();
    for name in ["out", "report", "page", "heard/flow-1@example.org.wav"] {
        site.write(name, OLD);
    }
    symlink("out", site.path("link")).unwrap();
    let _occupied_port = site.socket(6000);
    let before = files(&site);
    for (command, expected) in [
        ("convert damaged out --config call.toml --report report --html page", "over the limit"),
        ("convert damaged new --config call.toml", "over the limit"),
        ("convert damaged link --config call.toml", "over the limit"),
        ("convert in out --config other-call.toml", "nothing in in is addressed"),
        ("convert in out --report report --html missing/page", "cannot write missing/page"),
        ("convert in out --report report --html /dev/full", "No space left"),
        ("convert in out --html page --report in", "in is an input too"),
        ("convert in heard", "cannot write heard"),
        ("convert in new/", "cannot write new/"),
        (
            "listen --capture damaged-bearer --out out --audio heard --report report",
            "over the limit",
        ),
        ("listen --capture bearer --out out --audio heard --report missing/report", "cannot write"),
        ("listen --capture empty --out out", "holds no UDP"),
        ("listen --capture in --out out --compression rohc", "could be decompressed"),
        (&format!("listen --bind {} --out out", site.at(6000)), "cannot open"),
    ] {
        let ran = site.run(command);
        assert!(ran.code != 0, "{command}: {}", ran.err);
        assert!(ran.err.contains(expected), "{command}: {}", ran.err);
        assert!(files(&site) == before, "{command}");
    }
}

#[test]
fn a_conversion_that_is_killed_leaves_the_old_file() {
    let site = site_with_captures();
    site.write("call.toml", call(0, "listen = '0.0.0.0:5000'"));
    site.write("out", OLD);
    let mut command = site.command("convert - out --config call.toml");
    let mut process = site.spawn("convert", command.stdin(Stdio::piped()));
    let mut pipe = process.0.stdin.take().unwrap();
    // This is more than a pipe holds, so the conversion is under way when the write returns.
    pipe.write_all(&[speech(), speech()[24..].repeat(100)].concat()).unwrap();
    process.signal(Signal::SIGKILL);
    assert_eq!((process.exit_code(), &*site.text("out")), (None, OLD));
}

#[test]
fn symlinks_and_file_modes_are_preserved_and_a_new_file_gets_the_default_mode() {
    let site = site_with_captures();
    let mode = |name| fs::metadata(site.path(name)).unwrap().mode() & 0o777;
    assert_eq!(mode("bearer"), mode("in"));
    fs::create_dir(site.path("folder")).unwrap();
    site.write("folder/old", OLD);
    fs::set_permissions(site.path("folder/old"), Permissions::from_mode(0o640)).unwrap();
    for (link, target) in
        [("link", "folder/hop"), ("folder/hop", "old"), ("dangling", "folder/new")]
    {
        symlink(target, site.path(link)).unwrap();
    }
    for (link, target) in [("link", "folder/old"), ("dangling", "folder/new")] {
        site.run_ok(&format!("convert in {link}"));
        assert!(site.path(link).is_symlink(), "{link}");
        assert!(site.read(target) == site.read("bearer"), "{link}");
    }
    assert_eq!(mode("folder/old"), 0o640);
    assert_eq!(fs::read_dir(site.path("folder")).unwrap().count(), 3);
}

#[test]
fn fifo_outputs_are_written_one_after_another_and_are_not_replaced_by_regular_files() {
    let site = site_with_captures();
    for name in ["out", "report"] {
        nix::unistd::mkfifo(&site.path(name), nix::sys::stat::Mode::S_IRWXU).unwrap();
    }
    let paths = ["out", "report"].map(|name| site.path(name));
    let reader = std::thread::spawn(|| paths.map(|path| fs::read(path).unwrap()));
    let mut process = site.spawn("convert", &mut site.command("convert in out --report report"));
    assert_eq!(process.exit_code(), Some(0));
    assert!(fs::metadata(site.path("out")).unwrap().file_type().is_fifo());
    let [capture, report] = reader.join().unwrap();
    assert!(capture == site.read("bearer"));
    assert!(report.starts_with(b"{"));
}

#[test]
fn dev_stdout_gets_only_the_capture_whether_stdout_is_a_pipe_or_a_file() {
    let site = site_with_captures();
    let piped = site.command("convert in /dev/stdout").output().unwrap();
    assert!(piped.stdout == site.read("bearer"));
    assert!(piped.stderr.starts_with(b"50 packets in"));
    site.write("log", OLD);
    let log = File::options().append(true).open(site.path("log")).unwrap();
    assert_eq!(run_to_completion(site.command("convert in /dev/stdout").stdout(log)).code, 0);
    assert!(site.read("log") == [OLD.as_bytes(), &site.read("bearer")].concat());
}

#[test]
fn a_live_listeners_capture_can_be_read_while_it_grows() {
    let site = site_with_captures();
    site.run_ok("listen --capture bearer --out whole");
    site.write("out", OLD);
    let mut command = site.command("listen --capture - --out out");
    let mut process = site.spawn("listen", command.stdin(Stdio::piped()));
    let mut pipe = process.0.stdin.take().unwrap();
    pipe.write_all(&site.read("bearer")).unwrap();
    eventually("the capture is whole", || site.read("out") == site.read("whole"));
    drop(pipe);
    assert_eq!(process.exit_code(), Some(0));
}
