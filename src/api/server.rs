//! The API server: its listening sockets, and the one thread that serves them.

use super::access::{self, Access, Credentials};
use super::control_socket::{self, SocketFile};
use super::http::ConnectionOptions;
use super::listener::{Address, Listener, PassedListener};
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

/// Connections to the metrics address have no authentication, and are closed after 10 idle seconds.
const METRICS_OPTIONS: ConnectionOptions =
    ConnectionOptions { idle_timeout: Some(Duration::from_secs(10)), access: None };
const API_IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// Queries of the history use at most one of these threads.
const BLOCKING_THREADS: usize = 3;

/// The API server. When dropped, it removes the control socket if it has bound or served that socket.
pub(crate) struct Server {
    runtime: tokio::runtime::Handle,
    pause: watch::Sender<bool>,
    /// The listeners, while the server is not serving.
    listeners: Vec<Listener>,
    /// The listeners' tasks, while the server is serving.
    serving: Vec<JoinHandle<Listener>>,
    path: PathBuf,
    group: Option<String>,
    /// The guard that removes the control socket's file, while this process is responsible for that file.
    file: Option<SocketFile>,
    /// The old process's control socket, if it has a different path. It is removed when this server starts serving.
    former_path: Option<PathBuf>,
    pub access: Option<Access>,
}

/// What a paused server passes to the new process in a take-over.
#[derive(Serialize, Deserialize)]
pub(crate) struct PassedServer {
    /// The control socket's path. It is an `OsString`, because a path need not be UTF-8.
    path: std::ffi::OsString,
    /// The listeners. The field's name is part of the take-over protocol, and so cannot change.
    doors: Vec<PassedListener>,
}

impl Server {
    /// Binds the server's addresses without serving them yet, so that a conflict ends the start before any packet is
    /// sent. In a take-over, the `passed` listeners are reused where their addresses are unchanged.
    pub fn bind(
        path: &Path,
        config: &Config,
        passed: Option<(PassedServer, &mut Incoming)>,
    ) -> Result<Self> {
        let access = Credentials::read(&config.api).map_err(ConfigError::from)?.map(Access::new);
        let mut inherited = Vec::new();
        let mut former_path: Option<PathBuf> = None;
        if let Some((PassedServer { path, doors }, descriptors)) = passed {
            inherited = doors
                .into_iter()
                .map(|passed| passed.receive(descriptors))
                .collect::<Result<_, _>>()?;
            former_path = Some(PathBuf::from(path));
        }
        let mut take_inherited = |address| {
            inherited.extract_if(.., |listener: &mut Listener| listener.address == address).next()
        };
        let metrics = config.runtime.metrics.map(|endpoint| Address::Metrics(endpoint.0));
        let api = config.api.listen.map(|endpoint| Address::Api {
            at: endpoint.0,
            has_tls: config.api.tls_cert.is_some(),
        });
        let mut listeners = Vec::new();
        for address in metrics.into_iter().chain(api) {
            let listener = match take_inherited(address) {
                Some(listener) => listener,
                None => Listener::bind(address)?,
            };
            listeners.push(listener);
        }
        let group = config.runtime.control_group.as_deref();
        let mut file = None;
        let has_same_path =
            former_path.as_deref().is_some_and(|former| control_socket::is_same(former, path));
        if has_same_path {
            // The old process's socket file is this server's too, so it must not be removed.
            former_path = None;
        }
        let inherited_control = take_inherited(Address::Control);
        let reusable_control = inherited_control.filter(|_| has_same_path);
        let control = match reusable_control {
            Some(listener) => control_socket::restrict(path, group).map(|()| listener),
            None => control_socket::bind(path, group).map(|(socket, bound)| {
                file = Some(bound);
                Listener::new(Address::Control, Ok(Arc::new(socket)))
            }),
        };
        ensure!(api.is_none() || access.is_some(), "the API on TCP has no token");
        listeners.push(
            control
                .with_context(|| format!("cannot open the control socket {}", path.display()))?,
        );
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(BLOCKING_THREADS)
            .build()?;
        let handle = runtime.handle().clone();
        let (pause, _) = watch::channel(false);
        let thread = std::thread::Builder::new().name("mb2u-api".into());
        thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        let path = std::path::absolute(path)?;
        Ok(Self {
            runtime: handle,
            pause,
            listeners,
            serving: Vec::new(),
            path,
            group: group.map(Into::into),
            file,
            former_path,
            access,
        })
    }

    /// Resumes serving after a pause for a take-over that failed.
    pub fn resume(&mut self, handle: &Handle) -> Result<()> {
        // The new process may have changed the socket's group. Errors are ignored, because `restrict` succeeded at
        // the start.
        let _ = control_socket::restrict(&self.path, self.group.as_deref());
        self.start(handle)
    }

    pub fn start(&mut self, handle: &Handle) -> Result<()> {
        if self.file.is_none() {
            self.file = Some(SocketFile::of(&self.path));
        }
        if let Some(path) = self.former_path.take() {
            // Dropping the guard removes the old process's socket file.
            drop(SocketFile::of(&path));
        }
        self.pause.send_replace(false);
        let routes = operations::router(handle.clone());
        for listener in std::mem::take(&mut self.listeners) {
            let (routes, options) = match (listener.address, self.access.clone()) {
                (Address::Control, _) => {
                    if let Ok(socket) = &listener.socket {
                        socket.listen(crate::sys::LISTEN_BACKLOG)?;
                    }
                    (routes.clone(), ConnectionOptions::default())
                }
                (Address::Metrics(_), _) => (metrics::router(handle.clone()), METRICS_OPTIONS),
                (Address::Api { .. }, access) => {
                    let access = access.context("the API on TCP has no token")?;
                    let guard = middleware::from_fn_with_state(access.clone(), access::guard);
                    // The routes are a fallback behind the guard, so a client without the token cannot even learn which
                    // methods a path allows.
                    let guarded = Router::new().fallback_service(routes.clone()).layer(guard);
                    (
                        guarded,
                        ConnectionOptions {
                            idle_timeout: Some(API_IDLE_TIMEOUT),
                            access: Some(access),
                        },
                    )
                }
            };
            let serve = listener.serve(handle, routes, options, self.pause.subscribe());
            self.serving.push(self.runtime.spawn(serve));
        }
        Ok(())
    }

    /// Pauses the server, and returns once every connection is between two requests. New connections wait in the
    /// kernel's backlog.
    pub fn pause(&mut self) {
        self.pause.send_replace(true);
        let listeners =
            self.serving.drain(..).filter_map(|listener| self.runtime.block_on(listener).ok());
        self.listeners.extend(listeners);
    }

    /// Runs `work` during a pause, and meanwhile serves new connections to the metrics address, so that a take-over
    /// fails no liveness probe. Those connections are closed afterwards.
    pub fn while_serving_probes<T>(&self, handle: &Handle, work: impl FnOnce() -> T) -> T {
        let metrics =
            self.listeners.iter().find(|listener| matches!(listener.address, Address::Metrics(_)));
        let Some(Listener { address, socket: Ok(socket), .. }) = metrics else { return work() };
        let (pause, paused) = watch::channel(false);
        let listener = Listener::new(*address, Ok(socket.clone()));
        let routes = metrics::router(handle.clone());
        let serving = self.runtime.spawn(listener.serve(handle, routes, METRICS_OPTIONS, paused));
        let value = work();
        pause.send_replace(true);
        drop(self.runtime.block_on(serving));
        value
    }

    pub fn parked_connections(&self) -> usize {
        self.listeners.iter().map(|listener| listener.parked.len()).sum()
    }

    /// Adds the paused server's sockets to `out`, and returns their description for the new process.
    pub fn pass(&self, out: &mut Outgoing) -> PassedServer {
        let listeners = self.listeners.iter().filter_map(|listener| listener.pass(out));
        PassedServer { path: self.path.clone().into(), doors: listeners.collect() }
    }

    pub fn remove_control_socket(&mut self) {
        // Dropping the guard removes the file.
        self.file = None;
    }

    /// Leaves the control socket's file in place, for the new process to serve or remove.
    pub fn disown_control_socket(&mut self) {
        if let Some(file) = self.file.take() {
            file.disown();
        }
    }
}
