//! The listening sockets, and the one thread that serves them.

use super::access::{self, Access, Credentials};
use super::control_socket::{self, SocketFile};
use super::door::{Address, BACKLOG, Door, PassedDoor};
use super::http::Terms;
use super::{metrics, operations};
use crate::config::{Config, ConfigError};
use crate::runtime::Handle;
use crate::sys::descriptors::{Incoming, Outgoing};
use anyhow::{Context, Result, ensure};
use axum::{Router, middleware};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::JoinHandle;

/// A quiet connection from the network is closed after this.
const METRICS_TERMS: Terms = Terms { patience: Some(Duration::from_secs(10)), access: None };
const API_PATIENCE: Duration = Duration::from_secs(120);
const BLOCKING_THREADS: usize = 2;

/// Removes the control socket when dropped, once it has served it.
pub(crate) struct Server {
    runtime: tokio::runtime::Handle,
    pause: watch::Sender<bool>,
    /// While it is not serving.
    doors: Vec<Door>,
    /// While it is.
    serving: Vec<JoinHandle<Door>>,
    path: PathBuf,
    group: Option<String>,
    file: Option<SocketFile>,
    /// The control socket of the process before, until this one serves.
    former_path: Option<PathBuf>,
    pub access: Option<Access>,
}

/// What a paused server gives to the next process.
#[derive(Serialize, Deserialize)]
pub(crate) struct PassedServer {
    /// Of the control socket, as its octets.
    path: std::ffi::OsString,
    doors: Vec<PassedDoor>,
}

impl Server {
    /// Takes the addresses, so that a start that must fail for them does so before it sends. It uses
    /// those that are `passed` where they are the same.
    pub fn bind(
        path: &Path,
        config: &Config,
        passed: Option<(PassedServer, &mut Incoming)>,
    ) -> Result<Self> {
        let access = Credentials::read(&config.api).map_err(ConfigError::from)?.map(Access::new);
        let (mut inherited, mut former_path) = (Vec::new(), None);
        if let Some((PassedServer { path, doors }, descriptors)) = passed {
            inherited =
                doors.into_iter().map(|it| it.receive(descriptors)).collect::<Result<_, _>>()?;
            former_path = Some(PathBuf::from(path));
        }
        let mut inherit =
            |address| inherited.extract_if(.., |it: &mut Door| it.address == address).next();
        let metrics = config.runtime.metrics.map(|it| Address::Metrics(it.0));
        let api = config
            .api
            .listen
            .map(|it| Address::Api { at: it.0, has_tls: config.api.tls_cert.is_some() });
        let doors =
            metrics.into_iter().chain(api).map(|it| inherit(it).map_or_else(|| Door::bind(it), Ok));
        let mut doors = doors.collect::<Result<Vec<_>>>()?;
        let (group, mut file) = (config.runtime.control_group.as_deref(), None);
        let control = match former_path
            .take_if(|it| control_socket::is_same(it, path))
            .and(inherit(Address::Control))
        {
            Some(door) => control_socket::restrict(path, group).map(|()| door),
            None => control_socket::bind(path, group).map(|(socket, bound)| {
                file = Some(bound);
                Door::of(Address::Control, Ok(Arc::new(socket)))
            }),
        };
        ensure!(api.is_none() || access.is_some(), "the API on TCP has no token");
        doors.push(
            control
                .with_context(|| format!("cannot open the control socket {}", path.display()))?,
        );
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(BLOCKING_THREADS)
            .build()?;
        let (handle, (pause, _)) = (runtime.handle().clone(), watch::channel(false));
        let thread = std::thread::Builder::new().name("mb2u-api".into());
        thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        let path = std::path::absolute(path)?;
        Ok(Self {
            runtime: handle,
            pause,
            doors,
            serving: Vec::new(),
            path,
            group: group.map(Into::into),
            file,
            former_path,
            access,
        })
    }

    /// After a pause, and a take-over that has failed.
    pub fn resume(&mut self, handle: &Handle) -> Result<()> {
        // The other process may have given it to another group. This worked at the start.
        let _ = control_socket::restrict(&self.path, self.group.as_deref());
        self.start(handle)
    }

    pub fn start(&mut self, handle: &Handle) -> Result<()> {
        self.file.get_or_insert_with(|| SocketFile::of(&self.path));
        drop(self.former_path.take().map(|path| SocketFile::of(&path)));
        self.pause.send_replace(false);
        let routes = operations::router(handle.clone());
        for door in std::mem::take(&mut self.doors) {
            let (routes, terms) = match (door.address, self.access.clone()) {
                (Address::Control, _) => {
                    door.listener.iter().try_for_each(|socket| socket.listen(BACKLOG))?;
                    (routes.clone(), Terms::default())
                }
                (Address::Metrics(_), _) => (metrics::router(handle.clone()), METRICS_TERMS),
                (Address::Api { .. }, access) => {
                    let access = access.context("the API on TCP has no token")?;
                    let guard = middleware::from_fn_with_state(access.clone(), access::guard);
                    // As a fallback, the routes cannot even tell which methods they have.
                    let guarded = Router::new().fallback_service(routes.clone()).layer(guard);
                    (guarded, Terms { patience: Some(API_PATIENCE), access: Some(access) })
                }
            };
            self.serving.push(self.runtime.spawn(door.serve(
                handle,
                routes,
                terms,
                self.pause.subscribe(),
            )));
        }
        Ok(())
    }

    /// Returns once each connection is between two requests. New ones wait in the kernel.
    pub fn pause(&mut self) {
        self.pause.send_replace(true);
        let doors = self.serving.drain(..).filter_map(|door| self.runtime.block_on(door).ok());
        self.doors.extend(doors);
    }

    /// Runs `work` during a pause, and meanwhile answers new connections to the metrics address. So
    /// a take-over fails no liveness probe. Those connections are closed afterwards.
    pub fn while_serving_probes<T>(&self, handle: &Handle, work: impl FnOnce() -> T) -> T {
        let metrics = self.doors.iter().find(|door| matches!(door.address, Address::Metrics(_)));
        let Some(Door { address, listener: Ok(listener), .. }) = metrics else { return work() };
        let (pause, paused) = watch::channel(false);
        let door = Door::of(*address, Ok(listener.clone()));
        let routes = metrics::router(handle.clone());
        let serving = self.runtime.spawn(door.serve(handle, routes, METRICS_TERMS, paused));
        let value = work();
        pause.send_replace(true);
        drop(self.runtime.block_on(serving));
        value
    }

    pub fn parked_connections(&self) -> usize {
        self.doors.iter().map(|door| door.parked.len()).sum()
    }

    pub fn pass(&self, out: &mut Outgoing) -> PassedServer {
        let doors = self.doors.iter().filter_map(|door| door.pass(out));
        PassedServer { path: self.path.clone().into(), doors: doors.collect() }
    }

    pub fn remove_control_socket(&mut self) {
        self.file = None;
    }

    /// The next process serves the control socket, or removes it.
    pub fn leave(&mut self) {
        self.file.take().into_iter().for_each(SocketFile::leave);
    }
}
