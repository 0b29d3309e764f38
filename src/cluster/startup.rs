//! Builds the parts of a cluster that exist only if they are configured, and starts the threads of all parts.

use super::Cluster;
use super::health::{HealthProbe, HttpProbe};
use super::steering::{EndpointSlice, RoleCommand, Steering};
use crate::config::{ClusterConfig, Problem};
use crate::threads::{IdleThread, lock};
use std::io;
use std::time::Duration;

#[derive(Default)]
pub(super) struct OptionalParts {
    pub health_probe: Option<Box<dyn HealthProbe>>,
    pub steering: Vec<Box<dyn Steering>>,
}

pub(super) fn role_command(config: &ClusterConfig) -> Result<Option<RoleCommand>, Problem> {
    let timeout = Duration::from_secs(config.role_change_timeout_s.into());
    let words = config.on_role_change.as_deref().and_then(<[String]>::split_first);
    words.map(|(program, arguments)| RoleCommand::new(program, arguments, timeout)).transpose()
}

impl OptionalParts {
    pub fn new(config: &ClusterConfig) -> Result<Self, Problem> {
        let mut parts = Self::default();
        if let Some(url) = &config.health_url {
            parts.health_probe = Some(Box::new(HttpProbe::new(url)));
        }
        if let Some(command) = role_command(config)? {
            parts.steering.push(Box::new(command));
        }
        if let Some(service) = &config.kubernetes_service {
            parts.steering.push(Box::new(EndpointSlice::new(service)?));
        }
        Ok(parts)
    }
}

/// The threads that [`Cluster::start`] needs.
pub(crate) struct ClusterThreads {
    keep_alive: IdleThread,
    follow: IdleThread,
    monitor: IdleThread,
    health: Option<(Box<dyn HealthProbe>, IdleThread)>,
    steering: Vec<(Box<dyn Steering>, IdleThread)>,
}

impl Cluster {
    /// Starts the threads without giving them work. Call this only once.
    pub fn prepare_threads(&self) -> io::Result<ClusterThreads> {
        fn with_thread<T>(name: &str, part: T) -> io::Result<(T, IdleThread)> {
            Ok((part, IdleThread::start(name)?))
        }
        let OptionalParts { health_probe, steering } =
            std::mem::take(&mut *lock(&self.0.optional_parts));
        let steering = steering.into_iter().map(|steering| with_thread("mb2u-steering", steering));
        Ok(ClusterThreads {
            keep_alive: IdleThread::start("mb2u-lease")?,
            follow: IdleThread::start("mb2u-follow")?,
            monitor: IdleThread::start("mb2u-monitor")?,
            health: health_probe.map(|probe| with_thread("mb2u-health", probe)).transpose()?,
            steering: steering.collect::<io::Result<_>>()?,
        })
    }

    /// Registers this instance in the cluster, and gives the threads their work.
    pub fn start(&self, threads: ClusterThreads) {
        for (steering, thread) in threads.steering {
            self.start_steering(steering, thread);
        }
        if let Some((probe, thread)) = threads.health {
            let shared = self.0.clone();
            thread.run(move || shared.run_health_checks(probe));
        }
        // If etcd has just become unreachable, the keep-alive thread registers the instance later.
        let _ = self.0.keep_alive();
        let shared = self.0.clone();
        threads.keep_alive.run(move || shared.run_keep_alive());
        let shared = self.0.clone();
        threads.follow.run(move || shared.keep_following());
        let shared = self.0.clone();
        threads.monitor.run(move || shared.run_monitor());
    }
}
