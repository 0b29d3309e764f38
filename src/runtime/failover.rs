//! The seam to the cluster: the thread that makes this instance what the election says it is.

use super::control::Reading;
use super::worker::Request;
use super::{Handle, Refusal, Turn};
use crate::cluster::{Cluster, UNAVAILABLE};
use crate::config::Problem;
use crate::pipeline::{Event, EventKind};
use std::io;
use std::time::{Duration, Instant};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// How long an instance that has resigned leaves the election to the others.
const SUCCESSOR_WITHIN: Duration = Duration::from_secs(1);
/// A standby spends no more than one part in this many of its time on keeping up.
const LOAD_SHARE: u32 = 4;

struct Follower {
    handle: Handle,
    cluster: Cluster,
    /// Of the rows that a standby has in force. `None` if it has yet to load any.
    loaded: Option<u64>,
    next_load: Instant,
    had_problem: bool,
    /// The last error that was logged.
    failure: Option<String>,
}

/// Returns after the first look, so that an instance which is alone starts as the active one.
pub(super) fn start(handle: &Handle, cluster: &Cluster) -> io::Result<()> {
    let (deposed, cluster) = (handle.clone(), cluster.clone());
    // At once, whatever the controller may be waiting for.
    cluster.start(move || {
        deposed.workers.tell(|| Request::Mute);
        deposed.note_role(false);
    })?;
    let mut follower = Follower {
        handle: handle.clone(),
        cluster: cluster.clone(),
        loaded: None,
        next_load: Instant::now(),
        had_problem: false,
        failure: None,
    };
    follower.look();
    std::thread::Builder::new().name("mb2u-role".into()).spawn(move || {
        loop {
            let until_load = follower.next_load.checked_duration_since(Instant::now());
            follower.cluster.wait_for_news(until_load.unwrap_or(LOOK_EVERY).min(LOOK_EVERY));
            follower.look();
        }
    })?;
    Ok(())
}

impl Follower {
    fn look(&mut self) {
        let handle = self.handle.clone();
        let Ok(turn) = handle.turn() else { return };
        let problem = self.cluster.status().problem;
        if std::mem::replace(&mut self.had_problem, problem.is_some()) != self.had_problem {
            let kind = if self.had_problem {
                EventKind::EtcdUnreachable
            } else {
                EventKind::EtcdReachable
            };
            handle
                .controller()
                .publish(Event { detail: problem.map(Into::into), ..Event::new(kind) });
        }
        let failure = self.follow(&turn).err().map(|error| error.to_string());
        if let Some(error) =
            failure.as_ref().filter(|_| failure != self.failure && !self.had_problem)
        {
            tracing::error!(error, "cannot follow the cluster; it will be tried again");
        }
        self.failure = failure;
    }

    fn follow(&mut self, turn: &Turn) -> Result<(), Refusal> {
        let (handle, cluster) = (&self.handle, &self.cluster);
        if handle.controller().is_active() {
            self.loaded = None;
            if cluster.is_leading() {
                return Ok(cluster.undo_doubtful_writes()?);
            }
            handle.stop_links(turn);
            return stand_by(handle, "etcd no longer names it as the active one");
        }
        if cluster.win_if_vacant()? {
            return go_on_air(handle, cluster, turn);
        }
        let (version, started) = (cluster.rows_version(), Instant::now());
        if self.loaded != Some(version) && started >= self.next_load {
            let loaded = load_again(handle);
            self.next_load = started + started.elapsed() * LOAD_SHARE;
            self.loaded = Some(loaded.map(|()| version)?);
        }
        Ok(())
    }
}

fn load_again(handle: &Handle) -> Result<(), Refusal> {
    let mut controller = handle.controller();
    let file = controller.file().ok_or(Refusal::Unavailable)?;
    controller.load(file, Reading::Again).map(drop)
}

fn tell_role(handle: &Handle, role: &'static str, why: &str) {
    let (reason, detail) = (Some(role), Some(why.into()));
    handle.controller().publish(Event { reason, detail, ..Event::new(EventKind::RoleChanged) });
}

fn go_on_air(handle: &Handle, cluster: &Cluster, turn: &Turn) -> Result<(), Refusal> {
    let mut controller = handle.controller();
    let file = controller.file().ok_or(Refusal::Unavailable)?;
    let result = controller.go_on_air(file, Reading::Again);
    drop(controller);
    if result.is_ok() {
        handle.note_role(true);
        tell_role(handle, "active", "it was elected");
        crate::sys::release_free_memory();
        return result;
    }
    handle.stop_links(turn);
    let stood_by = stand_by(handle, "it was elected, and could not go on the air");
    cluster.resign();
    cluster.wait_for_another_active(SUCCESSOR_WITHIN);
    result.and(stood_by)
}

fn stand_by(handle: &Handle, why: &str) -> Result<(), Refusal> {
    handle.note_role(false);
    let mut controller = handle.controller();
    controller.stand_by()?;
    // Nobody may find the catalog empty. If this fails, the next look tries again.
    let _ = controller.file().map(|file| controller.load(file, Reading::Again));
    drop(controller);
    tell_role(handle, "standby", why);
    Ok(())
}

/// Tells whether another instance has been elected. If not, this one has stood for election again.
fn hand_over(handle: &Handle, cluster: &Cluster, turn: &Turn) -> Result<bool, Refusal> {
    // The calls go on while the links close, since the next may open only after that.
    handle.stop_links(turn);
    handle.note_role(false);
    if let Err(error) = handle.controller().leave_the_air() {
        tracing::warn!(%error, "the next active instance will go on as after a crash");
    }
    cluster.resign();
    stand_by(handle, "it stepped down")?;
    if cluster.wait_for_another_active(SUCCESSOR_WITHIN) {
        return Ok(true);
    } else if cluster.win_if_vacant()? {
        go_on_air(handle, cluster, turn)?;
    }
    Ok(false)
}

/// For a stop. Tells whether this instance is still on the air.
pub(super) fn leave_if_a_standby_waits(handle: &Handle, turn: &Turn) -> bool {
    let is_active = || handle.controller().is_active();
    if let Some(cluster) = handle.home.cluster.as_ref().filter(|_| is_active()) {
        // Cut off, it must not unmap what its standby may be sending by now.
        let had_one = !(cluster.status().standbys.is_empty() && cluster.is_leading());
        if cluster.has_a_standby().unwrap_or_else(|error| error.kind() == UNAVAILABLE && had_one)
            && let Err(error) = hand_over(handle, cluster, turn)
        {
            tracing::warn!(%error, "no standby is known to have taken over");
        }
    }
    is_active()
}

impl Handle {
    /// Returns once another instance has been elected.
    pub fn step_down(&self) -> Result<(), Refusal> {
        let refuse = |why: &str| Err(Problem::conflict("", why).into());
        let Some(cluster) = &self.home.cluster else {
            return refuse(
                "this sidecar is in no cluster; give it and its standby a [cluster] table",
            );
        };
        let turn = self.turn()?;
        if !self.controller().is_active() {
            return Err(Refusal::Standby(cluster.status().active));
        } else if !cluster.has_a_standby()? {
            return refuse("there is no standby to hand over to; start one");
        }
        match hand_over(self, cluster, &turn)? {
            true => Ok(()),
            false => refuse("no standby took over, so this instance stands for election again"),
        }
    }
}
