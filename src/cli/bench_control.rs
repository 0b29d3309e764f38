//! `mb2u bench --control`: its flags, and its results as a table.

use super::flags::write_json;
use super::outputs::Outputs;
use super::text::{count, table};
use crate::tools::bench::control::{self, Measure, Options, Reading, Results, Row, Target, Unit};
use anyhow::{Result, bail};
use clap::ValueEnum;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

/// The flags and flag groups that apply only to the packet path benchmark, and so conflict with `--control`.
const PACKET_PATH_FLAGS: [&str; 17] = [
    "input",
    "calls",
    "calls_per_bearer",
    "members",
    "emergency",
    "no_silence",
    "port_per_call",
    "veth",
    "sockets",
    "forwarder_calls",
    "search",
    "alone",
    "peer",
    "config",
    "html",
    "WorkerFlags",
    "TuningFlags",
];

#[derive(clap::Args)]
#[command(next_help_heading = "Control plane benchmark")]
pub(super) struct ControlFlags {
    /// Measure the control plane instead of the packet path; --duration, --rounds, --json and
    /// --report apply too
    #[arg(long, conflicts_with_all = PACKET_PATH_FLAGS)]
    control: bool,
    /// The size of the test network, from 0.01 to 10. At 1 it has 10,000 calls, 200,000 members and 1,000 bearers
    #[arg(long, requires = "control", value_name = "FACTOR", default_value = "1", value_parser = scale)]
    scale: f64,
    /// Run only these measurements [default: all]
    #[arg(long, requires = "control", value_name = "NAME,...", value_delimiter = ',')]
    only: Vec<Measure>,
    /// How many operations of each kind are timed at each network size
    #[arg(long, requires = "control", value_name = "N", default_value_t = 120, value_parser = clap::value_parser!(u32).range(1..))]
    operations: u32,
    /// The mb2u program to measure [default: this one]
    #[arg(long, requires = "control", value_name = "PATH")]
    program: Option<PathBuf>,
    /// Where to create the temporary state directories; it should be on a disk, not in memory
    #[arg(long, requires = "control", value_name = "DIR", default_value = "/var/tmp")]
    directory: PathBuf,
}

/// The flags that the packet path and control plane benchmarks have in common.
pub(super) struct SharedFlags {
    pub duration: Duration,
    pub rounds: u8,
    pub json: bool,
    pub report: Option<PathBuf>,
}

/// Parses `--scale`. At 0.01 the small network has one bearer, and at 10 the large one uses every TMGI of the BM-SC.
fn scale(text: &str) -> Result<f64, &'static str> {
    let scale = text.parse().ok().filter(|scale| (0.01..=10.0).contains(scale));
    scale.ok_or("write a number from 0.01 to 10")
}

impl ControlFlags {
    pub fn is_selected(&self) -> bool {
        self.control
    }

    pub fn run(self, shared: SharedFlags, out: &mut dyn Write) -> Result<()> {
        crate::sys::raise_open_file_limit()?;
        let options = Options {
            program: self.program.map_or_else(std::env::current_exe, Ok)?,
            directory: self.directory,
            scale: self.scale,
            measures: if self.only.is_empty() {
                Measure::value_variants().to_vec()
            } else {
                self.only
            },
            operations: self.operations as usize,
            rounds: shared.rounds.into(),
            duration: shared.duration,
        };
        let results = control::run(&options)?;
        if shared.json {
            write_json(&mut *out, &results)?;
        } else {
            out.write_all(summarize(&results).as_bytes())?;
        }
        if let Some(path) = &shared.report {
            let mut outputs = Outputs::new([Some(&options.program), None]);
            outputs.write(path, |file| write_json(file, &results))?;
            outputs.commit()?;
        }
        let mut failures = Vec::new();
        for failure in &results.failures {
            let measures = names(&failure.measures);
            failures.push(format!("could not finish measuring {measures}: {}", failure.reason));
        }
        if !failures.is_empty() {
            bail!("{}", failures.join("\n"));
        }
        Ok(())
    }
}

/// Lists the measurements by the names that `--only` takes.
fn names(measures: &[Measure]) -> String {
    let values = measures.iter().filter_map(Measure::to_possible_value);
    values.map(|value| value.get_name().to_owned()).collect::<Vec<_>>().join(", ")
}

fn summarize(results: &Results) -> String {
    let mut text = format!("Program: {}\n", results.program.display());
    for (label, counts) in [("Small", &results.small), ("Large", &results.large)] {
        text += &format!(
            "{label} network: {} calls, {} members, {} users, {} bearers\n",
            count(counts.calls as u64),
            count(counts.members as u64),
            count(counts.users as u64),
            count(counts.bearers as u64),
        );
    }
    text += &format!("State is stored under {}.\n\n", results.directory.display());
    if !results.rows.is_empty() {
        let header = ["measure", "figure", "unit", "small", "large", "ratio", "target", "met"];
        text += &table(header, 3, results.rows.iter().map(cells));
        text += "\nTargets other than ratios apply to the large network at --scale 1.\n";
    }
    if results.rows.iter().any(|row| row.figure.measure == Measure::LargeCall) {
        text += "From --scale 1 upwards, large-call compares calls of 400 and 4,000 members.\n";
    }
    for omission in &results.not_measured {
        text +=
            &format!("Not measured: {}, because {}.\n", names(&omission.measures), omission.reason);
    }
    text
}

fn cells(row: &Row) -> [String; 8] {
    let unit = match row.figure.unit {
        Unit::Microseconds => "us",
        Unit::Milliseconds => "ms",
        Unit::Mebibytes => "MiB",
        Unit::PerSecond => "per s",
        Unit::PercentOfCore => "% of a core",
    };
    let target = match row.figure.target {
        Some(Target::RatioBelow(limit)) => format!("ratio < {limit}"),
        Some(Target::AtMost(limit)) => format!("<= {}", count(limit as u64)),
        Some(Target::AtLeast(limit)) => format!(">= {}", count(limit as u64)),
        Some(Target::NoWait) => "as when idle".into(),
        None => "-".into(),
    };
    let verdict = match row.meets_target {
        Some(true) => "yes",
        Some(false) => "no",
        None => "-",
    };
    [
        names(&[row.figure.measure]),
        row.figure.description.clone(),
        unit.into(),
        number(row.small),
        number(row.large),
        row.ratio.map_or("-".into(), |ratio| format!("{ratio:.2}")),
        target,
        verdict.into(),
    ]
}

/// Formats a reading with fewer decimals the larger it is, or as `-` if there is none.
fn number(reading: Option<Reading>) -> String {
    match reading {
        Some(Reading { value, .. }) if value >= 100.0 => count(value.round() as u64),
        Some(Reading { value, .. }) if value >= 10.0 => format!("{value:.1}"),
        Some(Reading { value, .. }) => format!("{value:.2}"),
        None => "-".into(),
    }
}
