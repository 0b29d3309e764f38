//! A listener: one listening socket, together with its parked connections while the server is paused. A parked
//! connection is one that is kept open between two requests, to be resumed after a take-over.

use super::activity::until_paused;
use super::connections::serve;
use super::http::{ConnectionOptions, ParkedConnection};
use crate::config::Problem;
use crate::runtime::Handle;
use crate::sys::{
    self,
    descriptors::{Incoming, Outgoing},
};
use anyhow::{Context, Result};
use axum::Router;
use serde::{Deserialize, Serialize};
use socket2::Socket;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;

const BIND_RETRY_DELAY: Duration = Duration::from_secs(2);

/// Which of the server's addresses a listener serves.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Address {
    Control,
    Metrics(SocketAddr),
    Api { at: SocketAddr, has_tls: bool },
}

/// A TCP address to listen on, which may not be assigned to the host yet.
struct TcpAddress {
    /// The names of the table and the setting that configure the address.
    setting: [&'static str; 2],
    /// What to call the address in messages.
    what: &'static str,
    at: SocketAddr,
}

impl Address {
    fn on_tcp(self) -> Option<TcpAddress> {
        match self {
            Self::Control => None,
            Self::Metrics(at) => {
                Some(TcpAddress { setting: ["runtime", "metrics"], what: "metrics", at })
            }
            Self::Api { at, .. } => {
                Some(TcpAddress { setting: ["api", "listen"], what: "API's", at })
            }
        }
    }
}

pub(super) struct Listener {
    pub address: Address,
    /// The listening socket, or the error that has kept its address from being opened so far.
    pub socket: io::Result<Arc<Socket>>,
    pub parked: Vec<ParkedConnection>,
}

/// A listener as it is passed to the new process in a take-over. Each number is an index into the file descriptors that
/// are passed with it.
#[derive(Serialize, Deserialize)]
pub(super) struct PassedListener {
    address: Address,
    listener: usize,
    /// Each parked connection, with the bytes already read of its next request.
    connections: Vec<(usize, Vec<u8>)>,
}

impl PassedListener {
    pub fn receive(self, descriptors: &mut Incoming) -> io::Result<Listener> {
        let mut take = |at| descriptors.take::<Socket>(at).map(Arc::new);
        let socket = take(self.listener)?;
        let parked = self
            .connections
            .into_iter()
            .map(|(at, unread)| Ok(ParkedConnection { socket: take(at)?, unread }));
        Ok(Listener {
            address: self.address,
            socket: Ok(socket),
            parked: parked.collect::<io::Result<_>>()?,
        })
    }
}

impl Listener {
    pub fn new(address: Address, socket: io::Result<Arc<Socket>>) -> Self {
        Self { address, socket, parked: Vec::new() }
    }

    /// Binds a TCP address. Fails only if the address is in use: any other error is kept, and binding is retried while
    /// the listener is served.
    pub fn bind(address: Address) -> Result<Self> {
        let TcpAddress { what, at, .. } =
            address.on_tcp().context("the control socket has no TCP address")?;
        match listen(at) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                Err(error).context(format!("cannot open the {what} address {at}"))
            }
            bound => Ok(Self::new(address, bound)),
        }
    }

    /// Adds the listener's sockets to `out`, for the new process. Returns `None` if its address is not open.
    pub fn pass(&self, out: &mut Outgoing) -> Option<PassedListener> {
        let socket = self.socket.as_ref().ok()?;
        let listener = out.add(socket.clone());
        let connections = self
            .parked
            .iter()
            .map(|parked| (out.add(parked.socket.clone()), parked.unread.clone()));
        Some(PassedListener { address: self.address, listener, connections: connections.collect() })
    }

    /// Records in the status whether the TCP address could be opened.
    fn report_to(&self, handle: &Handle) {
        if let Some(TcpAddress { setting: [table, key], at, .. }) = self.address.on_tcp() {
            let problem =
                |error| Problem::new(key, format!("cannot open {at}: {error}")).within(&[table]);
            handle.set_address_problem(key, self.socket.as_ref().err().map(problem));
        }
    }

    /// Returns a future that serves this listener until the server pauses, and then returns the listener.
    pub fn serve(
        mut self,
        handle: &Handle,
        routes: Router,
        options: ConnectionOptions,
        pause: watch::Receiver<bool>,
    ) -> impl Future<Output = Self> + use<> {
        if let (Err(error), Some(TcpAddress { what, at, .. })) =
            (&self.socket, self.address.on_tcp())
        {
            tracing::error!(address = %at, %error, "cannot open the {what} address; \
                it is set aside, and will be tried again");
        }
        self.report_to(handle);
        let handle = handle.clone();
        async move {
            loop {
                if let Ok(socket) = &self.socket
                    && let Ok(listener) = sys::for_tokio(socket.clone())
                {
                    let parked = std::mem::take(&mut self.parked);
                    self.parked = serve(&listener, parked, &routes, &options, &pause).await;
                    return self;
                }
                let has_paused =
                    tokio::time::timeout(BIND_RETRY_DELAY, until_paused(pause.clone()))
                        .await
                        .is_ok();
                if has_paused {
                    return self;
                }
                if self.socket.is_err()
                    && let Some(address) = self.address.on_tcp()
                {
                    self.socket = listen(address.at);
                    self.report_to(&handle);
                }
            }
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<Arc<Socket>> {
    sys::listen_on_tcp(address).map(Arc::new)
}
