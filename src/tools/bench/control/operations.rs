//! Measures the sidecar's CPU time per API operation. The two network sizes alternate in short
//! rounds, so that their ratio stays valid on a machine whose speed drifts.

use super::Options;
use super::batch::send_in_batches;
use super::deployment::Deployment;
use super::http::{Client, Request};
use super::network::{AT_HOME, Member, Network, Shape, call_path, put_floor_key};
use super::results::{Figure, Measure, Reading, Results, Size, Target, Unit};
use anyhow::{Result, ensure};
use serde_json::{Value, json};
use std::ops::Range;
use std::time::Duration;

/// How many operations of one kind are timed together. A round therefore adds this many members
/// before removing them, which must not take a call of 4,000 members beyond the sidecar's limit.
const OPERATIONS_PER_ROUND: usize = 40;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    /// A general purpose report from another area, which takes the user off the bearer in all calls.
    Move,
    NotListeningReport,
    ListeningReport,
    MemberPut,
    MemberDelete,
    CallPatch,
    CallPut,
}

impl Operation {
    /// All operations, in a sequence in which each one really changes the state that the previous
    /// one left.
    const ALL: [Self; 7] = [
        Self::Move,
        Self::NotListeningReport,
        Self::ListeningReport,
        Self::MemberPut,
        Self::MemberDelete,
        Self::CallPatch,
        Self::CallPut,
    ];
    const ON_MEMBERS: [Self; 4] =
        [Self::NotListeningReport, Self::ListeningReport, Self::MemberPut, Self::MemberDelete];

    fn figure(self, measure: Measure) -> Figure {
        let (name, subject) = match self {
            Self::Move => ("move_report", "report that moves a user to another area"),
            Self::NotListeningReport => {
                ("not_listening_report", "not-listening report for all calls of a user")
            }
            Self::ListeningReport => ("listening_report", "listening report"),
            Self::MemberPut => ("member_put", "member PUT"),
            Self::MemberDelete => ("member_delete", "member DELETE"),
            Self::CallPatch => ("call_patch", "call PATCH"),
            Self::CallPut => ("call_put", "call PUT"),
        };
        Figure {
            measure,
            name: name.into(),
            description: format!("CPU time per {subject}"),
            unit: Unit::Microseconds,
            target: Some(Target::RatioBelow(2.0)),
        }
    }

    /// Builds the request. `number` counts the operations of this kind across all rounds.
    fn request(self, network: &Network, number: usize) -> Request {
        let shape = network.shape;
        let call = number % shape.calls();
        let index_in_round = number % OPERATIONS_PER_ROUND;
        let newcomer = shape.newcomer(index_in_round, call);
        // No two requests of a round set the same priority, so each one changes its call.
        let priority = 1 + index_in_round;
        let first_call = 0;
        match self {
            Self::Move => network.general_purpose_report(number % shape.users(), AT_HOME + 1),
            Self::NotListeningReport => {
                network.not_listening_report(reporter(shape, number, first_call))
            }
            Self::ListeningReport => network.listening_report(reporter(shape, number, first_call)),
            Self::MemberPut => network.put_member(newcomer),
            Self::MemberDelete => Request::new("DELETE", newcomer.path(), Value::Null),
            Self::CallPatch => {
                Request::new("PATCH", call_path(call), json!({ "priority": priority }))
            }
            Self::CallPut => network.put_call(call, OPERATIONS_PER_ROUND + priority),
        }
    }

    /// Sends the request, and checks that the response shows the intended change.
    fn perform(self, client: &mut Client, request: &Request) -> Result<()> {
        let Request { method, path, body } = request;
        let response = client.send(request)?;
        response.ensure_success(method, path)?;
        let has_changed = match self {
            Self::Move => response.json()?["calls"][0].is_string(),
            Self::NotListeningReport => response.json()?["listening"] != true,
            Self::ListeningReport => response.json()?["listening"] == true,
            Self::MemberPut => response.status == 201,
            Self::MemberDelete => response.status == 204,
            Self::CallPatch | Self::CallPut => response.json()?["priority"] == body["priority"],
        };
        ensure!(has_changed, "{method} {path} did not make the intended change");
        Ok(())
    }
}

/// Returns the member for the listening or not-listening report with this number. The users take
/// turns, and the member is in the user's `nth` call.
fn reporter(shape: Shape, number: usize, nth: usize) -> Member {
    shape.membership(number % shape.users(), nth)
}

pub(super) fn measure_network(
    options: &Options,
    deployments: &[Deployment],
    results: &mut Results,
) -> Result<()> {
    tracing::info!("measuring the CPU time per operation");
    measure(options, Measure::Operations, &Operation::ALL, deployments, results)
}

/// Measures operations in a small and a large call. Each call has its own sidecar, so that only the
/// call's size differs.
pub(super) fn measure_large_call(options: &Options, results: &mut Results) -> Result<()> {
    let mut deployments = Vec::new();
    for size in Size::BOTH {
        let shape = Shape::single_call(options.scale, size);
        let deployment = Deployment::start_and_provision(options, size, shape)?;
        let only_call = 0;
        let newcomers = (0..OPERATIONS_PER_ROUND).map(|number| shape.newcomer(number, only_call));
        send_in_batches(&mut deployment.sidecar.client(), newcomers.map(put_floor_key))?;
        deployment.sidecar.process.wait_until_idle()?;
        deployments.push(deployment);
    }
    tracing::info!("measuring the CPU time per operation in a large call");
    measure(options, Measure::LargeCall, &Operation::ON_MEMBERS, &deployments, results)
}

fn measure(
    options: &Options,
    measure: Measure,
    operations: &[Operation],
    deployments: &[Deployment],
    results: &mut Results,
) -> Result<()> {
    // The CPU times, indexed by operation and then by deployment.
    let mut totals = vec![vec![Duration::ZERO; deployments.len()]; operations.len()];
    for first in (0..options.operations).step_by(OPERATIONS_PER_ROUND) {
        let round = first..options.operations.min(first + OPERATIONS_PER_ROUND);
        for (&operation, totals) in operations.iter().zip(&mut totals) {
            for (deployment, total) in deployments.iter().zip(totals) {
                *total += run_timed_round(operation, round.clone(), deployment)?;
                match operation {
                    Operation::Move => restore_calls(0, round.clone(), deployment)?,
                    // The timed report has already restored each user's first call.
                    Operation::ListeningReport => restore_calls(1, round.clone(), deployment)?,
                    _ => {}
                }
            }
        }
    }
    for (operation, totals) in operations.iter().zip(totals) {
        for (deployment, total) in deployments.iter().zip(totals) {
            let value = total.as_secs_f64() * 1e6 / options.operations as f64;
            let reading = Reading { value, samples: options.operations };
            results.record(operation.figure(measure), deployment.size, reading);
        }
    }
    Ok(())
}

/// Performs one round of an operation. Returns the sidecar's CPU time for the round, including the
/// work that continues after the responses.
fn run_timed_round(
    operation: Operation,
    round: Range<usize>,
    deployment: &Deployment,
) -> Result<Duration> {
    let process = &deployment.sidecar.process;
    let mut client = deployment.sidecar.client();
    let before = process.cpu_time()?;
    for number in round {
        operation.perform(&mut client, &operation.request(&deployment.network, number))?;
    }
    process.wait_until_idle()?;
    Ok(process.cpu_time()? - before)
}

/// Checks that the users of this round are not listening to their calls from the `first` on. Then
/// sends the reports that bring the users back to their home areas and to those calls.
fn restore_calls(first: usize, round: Range<usize>, deployment: &Deployment) -> Result<()> {
    let network = &deployment.network;
    let mut client = deployment.sidecar.client();
    let mut reports = Vec::new();
    for number in round {
        reports.push(network.general_purpose_report(number % network.shape.users(), AT_HOME));
        for nth in first..network.shape.calls_per_user {
            let member = reporter(network.shape, number, nth);
            let is_listening =
                client.send_for_json(&Request::get(member.path()))?["listening"] == true;
            ensure!(!is_listening, "a user's report did not reach {}", member.path());
            reports.push(network.listening_report(member));
        }
    }
    send_in_batches(&mut client, reports)?;
    deployment.sidecar.process.wait_until_idle()
}
