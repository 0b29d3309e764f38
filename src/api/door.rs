//! One listening socket, with its connections while it is not being served.

use super::activity::until_paused;
use super::connections::serve;
use super::http::{Parked, Terms};
use crate::config::Problem;
use crate::runtime::Handle;
use crate::sys::{
    self,
    descriptors::{Incoming, Outgoing},
};
use anyhow::{Context, Result};
use axum::Router;
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;

pub(super) const BACKLOG: i32 = 1024;
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Address {
    Control,
    Metrics(SocketAddr),
    Api { at: SocketAddr, has_tls: bool },
}

/// One that the host may not have yet.
struct TcpAddress {
    /// The table and key that name it.
    key: [&'static str; 2],
    what: &'static str,
    at: SocketAddr,
}

impl Address {
    fn on_tcp(self) -> Option<TcpAddress> {
        match self {
            Self::Control => None,
            Self::Metrics(at) => {
                Some(TcpAddress { key: ["runtime", "metrics"], what: "metrics", at })
            }
            Self::Api { at, .. } => Some(TcpAddress { key: ["api", "listen"], what: "API's", at }),
        }
    }
}

pub(super) struct Door {
    pub address: Address,
    pub listener: io::Result<Arc<Socket>>,
    pub parked: Vec<Parked>,
}

/// Each number is a descriptor's position.
#[derive(Serialize, Deserialize)]
pub(super) struct PassedDoor {
    address: Address,
    listener: usize,
    /// Each with what has been read of its next request.
    connections: Vec<(usize, Vec<u8>)>,
}

impl PassedDoor {
    pub fn receive(self, descriptors: &mut Incoming) -> io::Result<Door> {
        let mut take = |at| descriptors.take::<Socket>(at).map(Arc::new);
        let listener = Ok(take(self.listener)?);
        let parked = self
            .connections
            .into_iter()
            .map(|(at, unread)| Ok(Parked { socket: take(at)?, unread }));
        Ok(Door { address: self.address, listener, parked: parked.collect::<io::Result<_>>()? })
    }
}

impl Door {
    pub fn of(address: Address, listener: io::Result<Arc<Socket>>) -> Self {
        Self { address, listener, parked: Vec::new() }
    }

    /// For an address on TCP.
    pub fn bind(address: Address) -> Result<Self> {
        let TcpAddress { what, at, .. } = address.on_tcp().context("it is not on TCP")?;
        match listen(at) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                Err(error).context(format!("cannot open the {what} address {at}"))
            }
            bound => Ok(Self::of(address, bound)),
        }
    }

    pub fn pass(&self, out: &mut Outgoing) -> Option<PassedDoor> {
        let listener = out.add(self.listener.as_ref().ok()?.clone());
        let connections =
            self.parked.iter().map(|it| (out.add(it.socket.clone()), it.unread.clone()));
        Some(PassedDoor { address: self.address, listener, connections: connections.collect() })
    }

    /// Shows in the status whether the address is open.
    fn report_to(&self, handle: &Handle) {
        if let Some(TcpAddress { key: [table, key], at, .. }) = self.address.on_tcp() {
            let problem =
                |error| Problem::new(key, format!("cannot open {at}: {error}")).within(&[table]);
            handle.set_address_problem(key, self.listener.as_ref().err().map(problem));
        }
    }

    /// The future gives it back at the pause.
    pub fn serve(
        mut self,
        handle: &Handle,
        routes: Router,
        terms: Terms,
        pause: watch::Receiver<bool>,
    ) -> impl Future<Output = Self> + use<> {
        if let (Err(error), Some(TcpAddress { what, at, .. })) =
            (&self.listener, self.address.on_tcp())
        {
            tracing::error!(address = %at, %error, "the {what} address is set aside, and will be tried again");
        }
        self.report_to(handle);
        let handle = handle.clone();
        async move {
            loop {
                if let Some(Ok(listener)) = self.listener.as_ref().ok().cloned().map(sys::for_tokio)
                {
                    let parked = std::mem::take(&mut self.parked);
                    self.parked = serve(&listener, parked, (&routes, &terms), &pause).await;
                    return self;
                }
                if tokio::time::timeout(TRY_AGAIN_AFTER, until_paused(pause.clone())).await.is_ok()
                {
                    return self;
                }
                if let Some(address) = self.address.on_tcp().filter(|_| self.listener.is_err()) {
                    self.listener = listen(address.at);
                    self.report_to(&handle);
                }
            }
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<Arc<Socket>> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    sys::prepare_for_absent_address(&socket)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
