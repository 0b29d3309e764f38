//! The listening sockets, and the one thread that serves them.

use super::access::{self, Access, Credentials};
use super::connections::{Terms, serve};
use super::control_socket::{self, SocketFile};
use super::request::control;
use super::{metrics, operations};
use crate::config::{Config, ConfigError, Problem};
use crate::runtime::{Controller, Handle, Refusal};
use anyhow::{Context, Result};
use axum::serve::ListenerExt;
use axum::{Router, middleware};
use socket2::{Domain, Socket, Type};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::time::Duration;

/// A quiet connection from the network is closed after this.
const METRICS_PATIENCE: Duration = Duration::from_secs(10);
const API_PATIENCE: Duration = Duration::from_secs(120);
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(2);
const BLOCKING_THREADS: usize = 2;
const BACKLOG: i32 = 1024;

/// Removes the control socket when dropped.
pub(crate) struct Server {
    control: Option<Socket>,
    _file: SocketFile,
    metrics: Option<TcpAddress>,
    api: Option<TcpAddress>,
    pub access: Option<Access>,
}

/// One that the host may not have yet.
struct TcpAddress {
    /// The table and key that name it.
    key: [&'static str; 2],
    what: &'static str,
    address: SocketAddr,
    bound: io::Result<TcpListener>,
}

impl Server {
    /// Takes the addresses, so that a start that must fail for them does so before it sends.
    pub fn bind(path: &Path, config: &Config) -> Result<Self> {
        let access = Credentials::read(&config.api).map_err(ConfigError::from)?.map(Access::new);
        let (metrics, api) = (config.runtime.metrics, config.api.listen);
        let metrics = metrics.map(|it| TcpAddress::bind(["runtime", "metrics"], "metrics", it.0));
        let api = api.map(|it| TcpAddress::bind(["api", "listen"], "API's", it.0));
        let (metrics, api) = (metrics.transpose()?, api.transpose()?);
        let (control, _file) = control_socket::bind(path, config.runtime.control_group.as_deref())
            .with_context(|| format!("cannot open the control socket {}", path.display()))?;
        Ok(Self { control: Some(control), _file, metrics, api, access })
    }

    pub fn start(&mut self, handle: &Handle) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(BLOCKING_THREADS)
            .build()?;
        let (context, routes) = (runtime.enter(), operations::router(handle.clone()));
        if let Some(metrics) = self.metrics.take() {
            let terms = Terms { patience: Some(METRICS_PATIENCE), access: None };
            metrics.start(handle, metrics::router(handle.clone()), terms);
        }
        if let Some((api, access)) = self.api.take().zip(self.access.clone()) {
            let guard = middleware::from_fn_with_state(access.clone(), access::guard);
            let terms = Terms { patience: Some(API_PATIENCE), access: Some(access) };
            // As a fallback, the routes cannot even tell which methods they have.
            api.start(handle, Router::new().fallback_service(routes.clone()).layer(guard), terms);
        }
        let socket = self.control.take().context("the API has been started before")?;
        socket.listen(BACKLOG)?;
        let listener = tokio::net::UnixListener::from_std(socket.into())?;
        let control = serve(listener, routes, Terms::default());
        drop(context);
        std::thread::Builder::new()
            .name("mb2u-api".into())
            .spawn(move || runtime.block_on(control))?;
        Ok(())
    }
}

impl TcpAddress {
    fn bind(key: [&'static str; 2], what: &'static str, address: SocketAddr) -> Result<Self> {
        match listen(address) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                Err(error).context(format!("cannot open the {what} address {address}"))
            }
            bound => Ok(Self { key, what, address, bound }),
        }
    }

    fn note(&self) -> impl FnOnce(&mut Controller) -> Result<(), Refusal> + use<> {
        let [table, key] = self.key;
        let problem = self.bound.as_ref().err().map(|error| {
            Problem::new(key, format!("cannot open {}: {error}", self.address)).within(&[table])
        });
        move |controller| {
            controller.address_problems.remove(key);
            controller.address_problems.extend(problem.map(|problem| (key, problem)));
            Ok(())
        }
    }

    fn start(mut self, handle: &Handle, routes: Router, terms: Terms) {
        if let Err(error) = &self.bound {
            let (what, address) = (self.what, self.address);
            tracing::error!(%address, %error, "the {what} address is set aside, and will be tried again");
        }
        let _ = self.note()(&mut handle.controller());
        let handle = handle.clone();
        tokio::spawn(async move {
            loop {
                if let Ok(listener) = self.bound.and_then(tokio::net::TcpListener::from_std) {
                    // Failing only delays the end of an answer.
                    let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
                    return serve(listener, routes, terms).await;
                }
                tokio::time::sleep(TRY_AGAIN_AFTER).await;
                self.bound = listen(self.address);
                let note = self.note();
                let _ = control(handle.clone(), note).await;
            }
        });
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}
