//! Tests `mb2u bench --control` at its smallest scale. These tests check which measurements are taken and how many
//! samples each has. They never check durations.

use crate::support::*;
use nix::sys::signal::Signal;
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::unistd::Pid;
use serde_json::{Value, json};
use std::path::Path;
use std::process::Command;
use tempfile::TempDir;

const SMALLEST: &str = "bench --control --scale 0.01 --operations 3 --json";

/// Creates a temporary directory under the build directory, because the system's one may be a tmpfs.
fn directory_on_disk() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Returns the benchmark command, with a `PATH` that contains neither etcd nor strace.
fn benchmark(site: &Site, directory: &TempDir, flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mb2u"));
    command.args(SMALLEST.split(' ')).args(flags.split_whitespace());
    command.arg("--directory").arg(directory.path()).env("PATH", site.path("empty"));
    command
}

fn is_empty(directory: &TempDir) -> bool {
    directory.path().read_dir().unwrap().next().is_none()
}

fn rows_of<'a>(results: &'a Value, measure: &str) -> Vec<&'a Value> {
    results["rows"].as_array().unwrap().iter().filter(|row| row["measure"] == measure).collect()
}

/// Returns a row's number of samples for the small and for the large deployment.
fn samples(row: &Value) -> [u64; 2] {
    ["small", "large"].map(|size| row[size]["samples"].as_u64().unwrap())
}

#[test]
fn the_benchmark_takes_every_measurement_that_needs_no_other_program_and_lists_the_omitted_ones() {
    let site = Site::on_loopback();
    let directory = directory_on_disk();
    let output = benchmark(&site, &directory, "--duration 0.1").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(is_empty(&directory));

    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        results["small"],
        json!({ "bearers": 1, "calls": 10, "members": 200, "users": 200 })
    );
    assert_eq!(
        results["large"],
        json!({ "bearers": 10, "calls": 100, "members": 2000, "users": 2000 })
    );
    let is_on_disk = statfs(directory.path()).unwrap().filesystem_type() != TMPFS_MAGIC;
    for (measure, rows) in [
        ("operations", 7),
        ("large-call", 4),
        ("reports", if is_on_disk { 3 } else { 0 }),
        ("reactivation", 2),
        ("memory", 8),
        ("idle", 4),
        ("reload", 4),
        ("take-over", 4),
    ] {
        assert_eq!(rows_of(&results, measure).len(), rows, "{measure}");
    }
    for row in results["rows"].as_array().unwrap() {
        assert!(row["small"]["value"].is_number(), "{row}");
        assert!(row["large"]["value"].is_number(), "{row}");
        assert!(!samples(row).contains(&0), "{row}");
    }
    for row in [rows_of(&results, "operations"), rows_of(&results, "large-call")].concat() {
        assert_eq!(samples(row), [3, 3]);
        assert_eq!(row["target"], json!({ "kind": "ratio_below", "value": 2.0 }));
        assert!(row["ratio"].is_number(), "{row}");
        assert!(row["meets_target"].is_boolean(), "{row}");
    }
    for row in rows_of(&results, "reactivation") {
        assert_eq!(samples(row), [1, 10]);
        // A target that is defined for national scale has no verdict at any other scale.
        assert!(row["meets_target"].is_null(), "{row}");
    }
    let omission = results["not_measured"].as_array().unwrap().last().unwrap();
    assert_eq!(
        omission["measures"],
        json!(["replication", "step-down", "cluster-memory", "etcd-stall"])
    );
    assert!(omission["reason"].as_str().unwrap().contains("etcd"));
    let omissions = results["not_measured"].as_array().unwrap();
    assert!(omissions.iter().any(|omission| omission["measures"] == json!(["disk-stall"])));
    assert_eq!(results["failures"], json!([]));
}

#[test]
fn the_selected_measurement_fails_if_the_sidecar_cannot_start() {
    let site = Site::on_loopback();
    let directory = directory_on_disk();
    let mut command = benchmark(&site, &directory, "--only operations");
    let output = command.arg("--program").arg(site.path("missing")).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot start"));
    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(results["rows"], json!([]));
    assert_eq!(results["failures"][0]["measures"], json!(["operations"]));
    assert!(is_empty(&directory));
}

#[test]
fn a_signal_stops_the_sidecars_and_removes_their_directories() {
    let site = Site::on_loopback();
    let directory = directory_on_disk();
    let mut command = benchmark(&site, &directory, "--only idle --duration 600");
    let mut process = site.spawn("bench", &mut command);
    eventually("the measurement begins", || site.text("bench.log").contains("measuring an idle"));
    let pid = process.0.id();
    let children = std::fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
    assert_eq!(children.split_whitespace().count(), 2);

    nix::sys::signal::kill(Pid::from_raw(pid as i32), Signal::SIGTERM).unwrap();
    assert_eq!(process.exit_code(), Some(1));
    for child in children.split_whitespace() {
        assert!(!Path::new("/proc").join(child).exists());
    }
    assert!(is_empty(&directory));
}

#[test]
fn flags_of_the_two_benchmarks_cannot_be_mixed() {
    let site = Site::on_loopback();
    for flags in
        ["--control --calls 5", "--control --batch-us 0", "--scale 1", "--control --scale 0"]
    {
        assert_eq!(site.run(&format!("bench {flags}")).code, 2, "{flags}");
    }
}
