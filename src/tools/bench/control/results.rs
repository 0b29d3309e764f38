//! The benchmark's figures, each at two network sizes and beside its target. "National size" is a
//! network of 1,000 bearers, 10,000 calls and 200,000 members.

use super::Options;
use super::network::Shape;
use serde::Serialize;
use std::path::PathBuf;
use std::time::Duration;

/// A group of figures that can be selected on its own.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Measure {
    /// CPU time per report, member change and call change
    Operations,
    /// CPU time per report and member change in a call of 400 members and in one of 4,000
    LargeCall,
    /// Acknowledged reports per second over 32 connections
    Reports,
    /// Reactivation of all bearers after a restart of the BM-SC
    Reactivation,
    /// Time until a change is visible on the standby; needs etcd
    Replication,
    /// Silence on a bearer at a step-down; needs etcd
    StepDown,
    /// Memory with a state directory, and the time that loading and a restart take
    Memory,
    /// Memory of the active and the standby; needs etcd
    ClusterMemory,
    /// CPU time and response times of an idle sidecar, for comparison
    Idle,
    /// CPU time and response times during SIGHUP
    Reload,
    /// Response times during a take-over
    TakeOver,
    /// Response times while the disk stalls; needs strace
    DiskStall,
    /// Response times while etcd stalls; needs etcd
    EtcdStall,
}

/// Which of the two compared sizes a reading belongs to. The small size is a tenth of the large.
#[derive(Clone, Copy)]
pub(super) enum Size {
    Small,
    Large,
}

impl Size {
    pub const BOTH: [Self; 2] = [Self::Small, Self::Large];
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Unit {
    Microseconds,
    Milliseconds,
    Mebibytes,
    PerSecond,
    PercentOfCore,
}

#[derive(Clone, Copy, Serialize)]
#[serde(tag = "kind", content = "value", rename_all = "snake_case")]
pub(crate) enum Target {
    /// The large size's reading, divided by the small size's, stays below this number.
    RatioBelow(f64),
    /// The large network's reading is at most this number, in the row's unit. This is checked only
    /// if that network is of national size.
    AtMost(f64),
    /// The large network's reading is at least this number, in the row's unit. This is checked only
    /// if that network is of national size.
    AtLeast(f64),
    /// Response times should be about the same as those of an idle sidecar. This target is not
    /// checked automatically.
    NoWait,
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Reading {
    pub value: f64,
    /// How many operations, requests or repetitions the value is taken from.
    pub samples: usize,
}

impl Reading {
    pub(super) fn milliseconds(time: Duration, samples: usize) -> Self {
        Self { value: time.as_secs_f64() * 1000.0, samples }
    }
}

/// What a row measures.
#[derive(Serialize)]
pub(crate) struct Figure {
    pub measure: Measure,
    /// An identifier that is unique within the measure.
    pub name: String,
    pub description: String,
    pub unit: Unit,
    pub target: Option<Target>,
}

/// One figure, with its readings at both sizes.
#[derive(Serialize)]
pub(crate) struct Row {
    #[serde(flatten)]
    pub figure: Figure,
    pub small: Option<Reading>,
    pub large: Option<Reading>,
    /// The large size's reading divided by the small size's.
    pub ratio: Option<f64>,
    /// `None` unless the row has a numeric target that applies at this scale.
    pub meets_target: Option<bool>,
}

impl Row {
    /// Updates `ratio` and `meets_target` from the readings.
    fn evaluate(&mut self, is_national_size: bool) {
        if let (Some(small), Some(large)) = (self.small, self.large)
            && small.value > 0.0
        {
            self.ratio = Some(large.value / small.value);
        }
        let national_reading = if is_national_size { self.large } else { None };
        self.meets_target = match self.figure.target {
            Some(Target::RatioBelow(limit)) => self.ratio.map(|ratio| ratio < limit),
            Some(Target::AtMost(limit)) => national_reading.map(|reading| reading.value <= limit),
            Some(Target::AtLeast(limit)) => national_reading.map(|reading| reading.value >= limit),
            Some(Target::NoWait) | None => None,
        };
    }
}

/// Selected measures whose figures are missing or incomplete, and the reason.
#[derive(Serialize)]
pub(crate) struct Omission {
    pub measures: Vec<Measure>,
    pub reason: String,
}

#[derive(Serialize)]
pub(crate) struct Counts {
    pub bearers: usize,
    pub calls: usize,
    pub members: usize,
    pub users: usize,
}

impl From<Shape> for Counts {
    fn from(shape: Shape) -> Self {
        Self {
            bearers: shape.bearers,
            calls: shape.calls(),
            members: shape.members(),
            users: shape.registered_users(),
        }
    }
}

#[derive(Serialize)]
pub(crate) struct Results {
    pub program: PathBuf,
    /// The directory that held the state directories and etcd's data.
    pub directory: PathBuf,
    pub scale: f64,
    pub small: Counts,
    pub large: Counts,
    pub rows: Vec<Row>,
    /// Measures that this machine cannot take, such as those that need etcd.
    pub not_measured: Vec<Omission>,
    /// Measures that were cut short by an error.
    pub failures: Vec<Omission>,
    #[serde(skip)]
    selected: Vec<Measure>,
}

impl Results {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            program: options.program.clone(),
            directory: options.directory.clone(),
            scale: options.scale,
            small: Shape::national(options.scale, Size::Small).into(),
            large: Shape::national(options.scale, Size::Large).into(),
            rows: Vec::new(),
            not_measured: Vec::new(),
            failures: Vec::new(),
            selected: options.measures.clone(),
        }
    }

    /// Whether the large network is of national size.
    pub(super) fn is_national_size(&self) -> bool {
        self.large.bearers == Shape::NATIONAL_BEARERS
    }

    /// Adds a reading to the figure's row, unless the figure's measure was not selected.
    pub(super) fn record(&mut self, figure: Figure, size: Size, reading: Reading) {
        if !self.selected.contains(&figure.measure) {
            return;
        }
        let is_same =
            |row: &Row| row.figure.measure == figure.measure && row.figure.name == figure.name;
        let index = self.rows.iter().position(is_same).unwrap_or(self.rows.len());
        if index == self.rows.len() {
            self.rows.push(Row {
                figure,
                small: None,
                large: None,
                ratio: None,
                meets_target: None,
            });
        }
        let is_national_size = self.is_national_size();
        let row = &mut self.rows[index];
        match size {
            Size::Small => row.small = Some(reading),
            Size::Large => row.large = Some(reading),
        }
        row.evaluate(is_national_size);
    }

    pub(super) fn record_omission(&mut self, measures: Vec<Measure>, reason: String) {
        self.not_measured.push(Omission { measures, reason });
    }

    pub(super) fn record_failure(&mut self, measures: Vec<Measure>, error: &anyhow::Error) {
        self.failures.push(Omission { measures, reason: format!("{error:#}") });
    }

    pub(super) fn sort(&mut self) {
        self.rows.sort_by_key(|row| row.figure.measure);
    }
}
