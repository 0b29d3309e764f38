//! Measures how many listening reports the sidecar acknowledges per second, over many persistent
//! connections.

use super::Options;
use super::batch::send_in_batches;
use super::deployment::Deployment;
use super::http::{Client, Endpoint, Request};
use super::network::AT_HOME;
use super::results::{Figure, Measure, Reading, Results, Target, Unit};
use super::waiting::join;
use anyhow::{Result, ensure};
use serde_json::Value;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

const CONNECTIONS: usize = 32;

/// A series of reports, each of which changes a different member or user.
struct ReportSeries<'a> {
    /// The number of reports in the series.
    available: usize,
    /// Builds the report with the given number.
    request: &'a (dyn Fn(usize) -> Request + Sync),
    /// Whether a response shows that the report has had its effect.
    has_effect: fn(&Value) -> bool,
}

/// Measures three rates. First the users send not-listening reports, as if they had lost their
/// bearer. Then they send a general purpose report, and last a listening report for each of their
/// calls.
pub(super) fn measure(
    options: &Options,
    deployment: &Deployment,
    results: &mut Results,
) -> Result<()> {
    let Deployment { sidecar, network, size, .. } = deployment;
    let shape = network.shape;
    tracing::info!(pid = %sidecar.process.pid(), "measuring reports per second");

    let not_listening_report = |user| network.not_listening_report(shape.membership(user, 0));
    let not_listening_reports = ReportSeries {
        available: shape.users(),
        request: &not_listening_report,
        has_effect: |member| member["listening"] == false,
    };
    let not_listening_rate =
        send_concurrently(&sidecar.api, &not_listening_reports, options.duration)?;
    let description = "Rate of not-listening reports for all calls of a user";
    results.record(figure("not_listening_reports", description), *size, not_listening_rate);
    sidecar.process.wait_until_idle()?;

    // Only the users who sent a not-listening report in time have a status to change.
    let users = not_listening_rate.samples;
    let general_purpose_report = |user| network.general_purpose_report(user, AT_HOME);
    let general_purpose_reports = ReportSeries {
        available: users,
        request: &general_purpose_report,
        has_effect: |user| user["areas"][0].is_string(),
    };
    let rate = send_concurrently(&sidecar.api, &general_purpose_reports, options.duration)?;
    let description = "Rate of general purpose reports for all calls of a user";
    results.record(figure("general_purpose_reports", description), *size, rate);
    send_in_batches(&mut sidecar.client(), (rate.samples..users).map(general_purpose_report))?;
    sidecar.process.wait_until_idle()?;

    let listening_report = |number: usize| {
        let user = number / shape.calls_per_user;
        network.listening_report(shape.membership(user, number % shape.calls_per_user))
    };
    let available = users * shape.calls_per_user;
    let listening_reports = ReportSeries {
        available,
        request: &listening_report,
        has_effect: |member| member["listening"] == true,
    };
    let listening_rate = send_concurrently(&sidecar.api, &listening_reports, options.duration)?;
    results.record(figure("listening_reports", "Rate of listening reports"), *size, listening_rate);

    // Later measures expect every member to be listening.
    send_in_batches(
        &mut sidecar.client(),
        (listening_rate.samples..available).map(listening_report),
    )?;
    sidecar.process.wait_until_idle()
}

fn figure(name: &str, description: &str) -> Figure {
    Figure {
        measure: Measure::Reports,
        name: name.into(),
        description: description.into(),
        unit: Unit::PerSecond,
        target: Some(Target::AtLeast(5000.0)),
    }
}

/// Sends the reports in order until they run out or `duration` has passed, and returns their rate.
/// The reading's `samples` is the number of reports that were sent.
fn send_concurrently(
    api: &Endpoint,
    reports: &ReportSeries,
    duration: Duration,
) -> Result<Reading> {
    let next = AtomicUsize::new(0);
    let start = Instant::now();
    let send_on_one_connection = || -> Result<()> {
        let mut client = Client::new(api);
        loop {
            let number = next.fetch_add(1, Relaxed);
            if number >= reports.available {
                return Ok(());
            }
            let request = (reports.request)(number);
            let response = client.send_for_json(&request)?;
            ensure!((reports.has_effect)(&response), "{} had no effect", request.path);
            if start.elapsed() >= duration {
                return Ok(());
            }
        }
    };
    thread::scope(|scope| {
        let threads: Vec<_> =
            (0..CONNECTIONS).map(|_| scope.spawn(send_on_one_connection)).collect();
        threads.into_iter().try_for_each(join)
    })?;
    let samples = next.load(Relaxed).min(reports.available);
    Ok(Reading { value: samples as f64 / start.elapsed().as_secs_f64(), samples })
}
