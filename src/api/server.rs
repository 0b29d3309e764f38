//! The listening sockets, and the one thread that serves them.

use super::connections::serve;
use super::request::control;
use super::{metrics, operations};
use crate::config::Problem;
use crate::runtime::{Controller, Handle};
use anyhow::{Context, Result, ensure};
use socket2::{Domain, SockAddr, Socket, Type};
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A quiet connection to the metrics address, which is open to the network, is closed after this.
const METRICS_PATIENCE: Duration = Duration::from_secs(10);
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(2);
const BLOCKING_THREADS: usize = 2;
const BACKLOG: i32 = 1024;

/// Removes the control socket when dropped.
pub(crate) struct Server {
    path: PathBuf,
    control: Option<Socket>,
    metrics: Option<(SocketAddr, io::Result<TcpListener>)>,
}

impl Server {
    /// Takes the addresses, so that a start that must fail for them does so before it sends.
    pub fn bind(path: PathBuf, metrics: Option<SocketAddr>) -> Result<Self> {
        let metrics = match metrics.map(|address| (address, bind_metrics(address))) {
            Some((address, Err(error))) if error.kind() == ErrorKind::AddrInUse => {
                return Err(error).context(format!("cannot open the metrics address {address}"));
            }
            metrics => metrics,
        };
        let control = bind_control(&path)
            .with_context(|| format!("cannot open the control socket {}", path.display()))?;
        Ok(Self { path, control: Some(control), metrics })
    }

    pub fn start(&mut self, handle: &Handle) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(BLOCKING_THREADS)
            .build()?;
        let context = runtime.enter();
        if let Some((address, listener)) = self.metrics.take() {
            let problem = listener.as_ref().err().map(|error| metrics_problem(address, error));
            if let Some(problem) = &problem {
                tracing::error!(%problem, "the metrics address is set aside, and will be tried again");
            }
            handle.controller().metrics_problem = problem;
            runtime.spawn(serve_metrics(handle.clone(), address, listener));
        }
        let socket = self.control.take().context("the API has been started before")?;
        socket.listen(BACKLOG)?;
        let listener = tokio::net::UnixListener::from_std(socket.into())?;
        let control = serve(listener, operations::router(handle.clone()), None);
        drop(context);
        std::thread::Builder::new()
            .name("mb2u-api".into())
            .spawn(move || runtime.block_on(control))?;
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // One that is left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

fn bind_control(path: &Path) -> Result<Socket> {
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure!(existing.file_type().is_socket(), "a file of another kind is there");
        ensure!(UnixStream::connect(path).is_err(), "another process is serving it");
        fs::remove_file(path)?;
    }
    path.parent().map(fs::create_dir_all).transpose()?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(
        &SockAddr::unix(path)
            .context("the path is too long for a socket; set a shorter control_socket")?,
    )?;
    // Nobody can connect before `listen`, so the mode is never too wide.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn bind_metrics(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

fn metrics_problem(address: SocketAddr, error: &io::Error) -> Problem {
    Problem::new("metrics", format!("cannot open {address}: {error}")).within(&["runtime"])
}

async fn serve_metrics(handle: Handle, address: SocketAddr, mut bound: io::Result<TcpListener>) {
    loop {
        let listener = bound.and_then(tokio::net::TcpListener::from_std);
        let problem = listener.as_ref().err().map(|error| metrics_problem(address, error));
        let note = |controller: &mut Controller| {
            controller.metrics_problem = problem;
            Ok(())
        };
        match (control(handle.clone(), note).await, listener) {
            (_, Ok(it)) => return serve(it, metrics::router(handle), Some(METRICS_PATIENCE)).await,
            (_, Err(_)) => tokio::time::sleep(TRY_AGAIN_AFTER).await,
        }
        bound = bind_metrics(address);
    }
}
