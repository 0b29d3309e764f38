//! The HTTP server of the simulated MB-SMF of `listen --mbsmf`.

use super::user_plane::UserPlane;
use crate::config::Url;
use crate::mbsmf::http2::{self, IoThread, ServerEvent};
use crate::mbsmf::{ServerRequest, SimpleMbsmf};
use crate::sys;
use anyhow::{Context, Result};
use crossbeam_channel::unbounded;
use serde_json::Value;
use std::net::{SocketAddr, TcpListener};

/// Serves the APIs of an MB-SMF and a NEF on `address` until `should_stop` returns true.
/// `tmgi_lifetime_s` is the lifetime of each allocated TMGI.
pub(crate) fn serve(
    address: SocketAddr,
    tmgi_lifetime_s: u32,
    mut user_plane: UserPlane,
    should_stop: impl Fn() -> bool,
) -> Result<()> {
    let listener = sys::listen_on_tcp(address).with_context(|| format!("cannot open {address}"))?;
    let listener = TcpListener::from(listener);
    tracing::info!(address = %listener.local_addr()?, "listening");
    let (sender, requests) = unbounded();
    let waker = user_plane.waker()?;
    let report = move |event| {
        if let ServerEvent::Request(request, local) = event {
            // Either call fails only while the command is ending.
            let _ = sender.send((request, local));
            let _ = waker.wake();
        }
    };
    let io_thread = IoThread::start(|mut notifications| async move {
        match tokio::net::TcpListener::from_std(listener) {
            Ok(listener) => drop(tokio::spawn(http2::serve(listener, || Ok(None), report))),
            Err(error) => tracing::error!(%error, "cannot serve the MB-SMF's address"),
        }
        while let Some((url, body)) = notifications.recv().await {
            tokio::spawn(notify(url, body));
        }
    })?;
    let mut mbsmf = SimpleMbsmf::new(tmgi_lifetime_s);
    loop {
        let is_last_round = should_stop();
        // Read the tunnels first, so that waiting packets are processed before a request or an
        // expiry closes their tunnel.
        let has_more = user_plane.read()?;
        mbsmf.expire(sys::unix_time(), &mut user_plane);
        for (ServerRequest { request, reply, .. }, local) in
            requests.try_iter().take(requests.len())
        {
            user_plane.local_address = local.ip().to_canonical();
            // The client may no longer be waiting.
            let _ = reply.send(mbsmf.answer(sys::unix_time(), &request, &mut user_plane));
        }
        for notification in mbsmf.notifications.drain(..) {
            io_thread.send(notification);
        }
        user_plane.flush()?;
        if is_last_round {
            return Ok(());
        }
        if !has_more {
            user_plane.wait()?;
        }
    }
}

async fn notify(url: Url, body: Value) {
    if let Err(why) = http2::post(url.clone(), body).await {
        tracing::warn!(%url, why, "a notification was not delivered");
    }
}
