//! A deterministic simulation of the whole sidecar under faults. It runs on one thread and on virtual time, and one
//! seed decides every random choice.
//!
//! The processes run the product's own lifecycle, election, store, index reservations, reconciliation, links and
//! workers. What lies outside the sidecar is simulated: etcd, the disk, the network, the upgrade socket, the BM-SC or
//! the MB-SMF, the MCPTT server and the handsets.
//!
//! `MB2U_SEEDS=FIRST..END` chooses the seeds. With a single seed, the trace and the log are printed.

mod air_interface;
mod bmsc;
mod cluster_scenarios;
mod deployment;
mod device;
mod disk;
mod etcd_link;
mod faults;
mod host;
mod mbsmf;
mod scenarios;
mod server;
mod take_over;

use crate::config::Protocol;
use crate::threads::simulated;
use deployment::{Deployment, Layout};
use faults::Fault;
use std::cell::RefCell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

const DEFAULT_SEEDS: Range<u64> = 0..300;

thread_local! {
    /// The trace of the current run. Two runs with the same seed produce the same lines.
    static TRACE: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

fn trace(line: impl std::fmt::Display) {
    let line = format!("{:9.4} {line}", simulated::time().as_secs_f64());
    tracing::info!("{line}");
    TRACE.with_borrow_mut(|lines| lines.push(line));
}

fn random(range: Range<usize>) -> usize {
    simulated::with_random(|random| random.usize(range))
}

fn one_in(count: usize) -> bool {
    random(0..count) == 0
}

fn random_milliseconds(range: Range<usize>) -> Duration {
    Duration::from_millis(random(range) as u64)
}

/// Restricts the layout and the kinds of fault that a seed may choose.
#[derive(Clone, Copy, Default)]
struct Constraints {
    layout: Option<Layout>,
    faults: Option<&'static [Fault]>,
    /// How the one bearer without a fixed TMGI is activated. The default is MB2-C.
    protocol: Option<Protocol>,
}

/// Runs one seed. Returns the trace, or the panic message if an invariant was violated.
fn run(seed: u64, constraints: Constraints) -> Result<Vec<String>, String> {
    TRACE.take();
    let result = catch_unwind(AssertUnwindSafe(|| {
        simulated::run(seed, move || Deployment::run(constraints))
    }));
    result.map(|()| TRACE.take()).map_err(|panic| {
        let text = panic.downcast_ref::<&str>().map(ToString::to_string);
        text.or(panic.downcast_ref::<String>().cloned()).unwrap_or_default()
    })
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("MB2U_SEEDS") else { return DEFAULT_SEEDS };
    let (first, end) = text.split_once("..").expect("MB2U_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_invariant_holds_under_faults_with_mb2c() {
    assert_every_invariant_holds(Protocol::Mb2c);
}

#[test]
fn every_invariant_holds_under_faults_with_an_mbsmf() {
    assert_every_invariant_holds(Protocol::Mbsmf);
}

fn assert_every_invariant_holds(protocol: Protocol) {
    let constraints = Constraints { protocol: Some(protocol), ..Constraints::default() };
    let seeds = seeds();
    let log = tracing_subscriber::fmt().without_time().with_test_writer().finish();
    let is_single_seed = seeds.clone().count() == 1;
    let _log_guard =
        if is_single_seed { Some(tracing::subscriber::set_default(log)) } else { None };
    let mut failures = Vec::new();
    for seed in seeds {
        if let Err(message) = run(seed, constraints) {
            failures.push(format!("MB2U_SEEDS={seed}..{} replays this: {message}", seed + 1));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..12 {
        let first = run(seed, Constraints::default());
        assert!(first.as_ref().is_ok_and(|lines| lines.len() > 20), "{first:?}");
        assert_eq!(first, run(seed, Constraints::default()), "seed {seed}");
    }
}

/// Finds a seed that fails with a message containing `expected` when `fix` is reverted, and checks that the same seed
/// passes with the fix.
fn assert_found_without(fix: &'static str, constraints: Constraints, expected: &str) {
    simulated::revert(Some(fix));
    let found = (0..2000)
        .find(|&seed| run(seed, constraints).is_err_and(|message| message.contains(expected)));
    simulated::revert(None);
    let seed = found.expect("some seed finds the fault");
    println!("seed {seed} finds the fault");
    assert_eq!(run(seed, constraints).map(drop), Ok(()));
}

#[test]
fn the_simulation_finds_a_repeated_nonce_if_releasing_unused_indexes_is_retried() {
    let faults: &[_] = &[Fault::LostAnswers, Fault::Restart];
    let constraints =
        Constraints { layout: Some(Layout::TwoNames), faults: Some(faults), protocol: None };
    assert_found_without("release the indexes only once", constraints, "a nonce repeats");
}

#[test]
fn the_simulation_finds_the_deposed_instance_that_sends_again_after_a_failed_take_over() {
    let constraints = Constraints {
        layout: Some(Layout::Pair),
        faults: Some(&[Fault::Pause, Fault::TakeOver]),
        protocol: None,
    };
    assert_found_without("stay silent when deposed", constraints, "knows that it is deposed");
}
