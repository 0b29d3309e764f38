//! The listening sockets, and the one thread that serves them.

use super::{metrics, operations};
use crate::runtime::Handle;
use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::{Domain, SockAddr, Socket, Type};
use std::fs::{self, Permissions};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;

/// Clients cannot take the file descriptors that calls need.
const MOST_CONNECTIONS: usize = 256;
/// A quiet connection to the metrics address, which is open to the network, is closed after this.
const METRICS_PATIENCE: Duration = Duration::from_secs(10);
const BLOCKING_THREADS: usize = 2;

/// Removes the control socket when dropped.
pub(crate) struct Server {
    path: PathBuf,
}

impl Server {
    pub fn start(handle: &Handle, path: PathBuf, metrics: Option<SocketAddr>) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(BLOCKING_THREADS)
            .build()?;
        let context = runtime.enter();
        if let Some(address) = metrics {
            let listener = TcpListener::bind(address)
                .with_context(|| format!("cannot open the metrics address {address}"))?;
            listener.set_nonblocking(true)?;
            runtime.spawn(serve(
                tokio::net::TcpListener::from_std(listener)?,
                metrics::router(handle.clone()),
                Some(METRICS_PATIENCE),
            ));
        }
        let listener = bind(&path)
            .with_context(|| format!("cannot open the control socket {}", path.display()))?;
        let control = serve(
            tokio::net::UnixListener::from_std(listener)?,
            operations::router(handle.clone()),
            None,
        );
        drop(context);
        std::thread::Builder::new()
            .name("mb2u-api".into())
            .spawn(move || runtime.block_on(control))?;
        Ok(Self { path })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // One that is left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

fn bind(path: &Path) -> Result<UnixListener> {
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
    socket.listen(1024)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

async fn serve(mut listener: impl Listener, router: Router, patience: Option<Duration>) {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let (stream, service) =
            (TokioIo::new(listener.accept().await.0), TowerToHyperService::new(router.clone()));
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(patience)
            .serve_connection(stream, service);
        tokio::spawn(async move {
            // A connection's failure is its client's to notice.
            let _ = connection.await;
            drop(place);
        });
    }
}
