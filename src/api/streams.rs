//! The streaming responses: events and taps. A slow reader falls behind without delaying anything else.

use super::activity::{paused, set_streaming};
use super::openapi::OCTETS;
use super::request::{ApiResult, Target, negotiate};
use crate::capture::Writer;
use crate::config::Problem;
use crate::runtime::{EventLog, Handle, Tapped};
use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use bytes::Buf;
use futures_util::future::{Either, select};
use futures_util::stream::{self, StreamExt};
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

pub(super) const PCAP: &str = "application/vnd.tcpdump.pcap";
/// How many batches of datagrams, one per worker round, may be queued for a tap's reader.
const TAP_BACKLOG: usize = 1024;
const MAX_EVENTS_PER_POLL: usize = 1000;
const MAX_POLL_WAIT_MS: u64 = 60_000;
const RECONNECT_AFTER: Duration = Duration::from_millis(100);
const SINCE_REMEDY: &str = "write the id of the last event seen";

pub(super) async fn events(
    State(handle): State<Handle>,
    target: Target,
    headers: HeaderMap,
) -> ApiResult {
    let id_in_header = headers.get("last-event-id").map(|id| {
        id.to_str()
            .ok()
            .and_then(|id| id.parse().ok())
            .ok_or(Problem::new("Last-Event-ID", SINCE_REMEDY))
    });
    let id_in_header: Option<u64> = id_in_header.transpose()?;
    let id_in_query = target.parameter("since", SINCE_REMEDY)?;
    let seen = id_in_header.or(id_in_query).unwrap_or(handle.events.borrow().last_id);
    let all = target.flag("all")?;
    // The stream's state is the event log and the ID of the last event sent. A state of `None` ends the stream.
    let events = stream::unfold(Some((handle.events, seen)), move |reader| async move {
        let (mut log, seen) = reader?;
        let next_in = |log: &EventLog| log.next_for_client(seen, all);
        let next_event =
            async { next_in(&*log.wait_for(|log| next_in(log).is_some()).await.ok()?) };
        let next = match select(pin!(paused()), pin!(next_event)).await {
            Either::Left(_) => None,
            Either::Right((next, _)) => Some(next?),
        };
        let Some(next) = next else {
            // The server is pausing. A message without data is no event, but tells the client which ID to resume after.
            return Some((Ok(Event::default().id(seen.to_string()).retry(RECONNECT_AFTER)), None));
        };
        let event = Event::default()
            .id(next.id.to_string())
            .event(next.event.event.name())
            .json_data(&next);
        Some((event, Some((log, next.id))))
    });
    Ok(Sse::new(events).keep_alive(KeepAlive::default()).into_response())
}

pub(super) async fn poll(State(mut handle): State<Handle>, target: Target) -> ApiResult {
    let since = target.parameter("since", SINCE_REMEDY)?;
    let seen = since.unwrap_or_else(|| handle.events.borrow().id_before_oldest());
    let wait_ms = target.parameter("wait_ms", "write a whole number of milliseconds")?;
    let wait = Duration::from_millis(wait_ms.unwrap_or(0).min(MAX_POLL_WAIT_MS));
    let all = target.flag("all")?;
    set_streaming();
    let has_event = |log: &EventLog| log.next_for_client(seen, all).is_some();
    let next_event = async { handle.events.wait_for(has_event).await.is_ok() };
    // Whether an event arrives, the wait times out or the server pauses, respond with the events available then.
    let _ = tokio::time::timeout(wait, select(pin!(next_event), pin!(paused()))).await;
    let log = handle.events.borrow();
    let events = std::iter::successors(log.next_for_client(seen, all), |event| {
        log.next_for_client(event.id, all)
    });
    Ok(Json(Vec::from_iter(events.take(MAX_EVENTS_PER_POLL))).into_response())
}

pub(super) async fn tap(
    State(handle): State<Handle>,
    target: Target,
    headers: HeaderMap,
) -> ApiResult {
    let (sender, mut rounds) = tokio::sync::mpsc::channel(TAP_BACKLOG);
    let bmsc = handle.tap(&target.name, sender)?;
    let header = stream::iter([Writer::new(Vec::new()).map(|writer| writer.out)]);
    let records = stream::poll_fn(move |context| rounds.poll_recv(context))
        .take_until(paused())
        .map(move |round| records(round, bmsc));
    Ok(negotiate(&headers, PCAP, OCTETS, Body::from_stream(header.chain(records))))
}

/// Encodes the datagrams of one worker round as pcap records.
fn records(Tapped { time, mut payloads }: Tapped, bmsc: SocketAddr) -> io::Result<Vec<u8>> {
    let mut writer = Writer::after_header(Vec::new());
    while let Ok(len) = payloads.try_get_u16() {
        writer.write_udp(time, None, bmsc, &payloads.split_to(len.into()))?;
    }
    Ok(writer.out)
}
