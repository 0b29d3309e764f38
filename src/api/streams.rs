//! The answers that go on: events and taps. A slow reader only falls behind by itself.

use super::request::{Answer, Target, control};
use crate::capture::Writer;
use crate::config::Problem;
use crate::runtime::{Handle, Tapped};
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, header::CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use bytes::Buf;
use futures_util::stream::{self, StreamExt};
use std::io;
use std::net::SocketAddr;

pub(super) const PCAP: &str = "application/vnd.tcpdump.pcap";
/// Rounds of a worker that may wait for a tap's reader.
const TAP_BACKLOG: usize = 1024;

pub(super) async fn events(
    State(handle): State<Handle>,
    target: Target,
    headers: HeaderMap,
) -> Answer {
    const REMEDY: &str = "write the id of the last event seen";
    let resumed = headers.get("last-event-id").map(|id| {
        id.to_str().ok().and_then(|id| id.parse().ok()).ok_or(Problem::new("Last-Event-ID", REMEDY))
    });
    let seen = resumed
        .transpose()?
        .or(target.parameter("since", REMEDY)?)
        .unwrap_or(handle.events.borrow().last_id);
    let events = stream::unfold((handle.events, seen), |(mut log, seen)| async move {
        let next = log.wait_for(|log| log.after(seen).is_some()).await.ok()?.after(seen)?;
        let event = Event::default()
            .id(next.id.to_string())
            .event(next.event.event.name())
            .json_data(&next);
        Some((event, (log, next.id)))
    });
    Ok(Sse::new(events).keep_alive(KeepAlive::default()).into_response())
}

pub(super) async fn tap(State(handle): State<Handle>, target: Target) -> Answer {
    let (sender, mut rounds) = tokio::sync::mpsc::channel(TAP_BACKLOG);
    let bmsc = control(handle, move |controller| controller.tap(&target.name, sender)).await?;
    let header = stream::iter([Writer::new(Vec::new()).map(|writer| writer.out)]);
    let records = stream::poll_fn(move |context| rounds.poll_recv(context))
        .map(move |round| records(round, bmsc));
    Ok(([(CONTENT_TYPE, PCAP)], Body::from_stream(header.chain(records))).into_response())
}

fn records(Tapped { time, mut payloads }: Tapped, bmsc: SocketAddr) -> io::Result<Vec<u8>> {
    let mut writer = Writer::after_header(Vec::new());
    while let Ok(len) = payloads.try_get_u16() {
        writer.write_udp(time, None, bmsc, &payloads.split_to(len.into()))?;
    }
    Ok(writer.out)
}
