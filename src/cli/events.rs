//! `mb2u ctl events`: prints the API's stream of server-sent events.

use crate::api::{Client, escape_control_characters, path};
use anyhow::Result;
use hyper::Method;
use std::io::{self, Write};

/// Copies whole events to `out`, with their control characters escaped.
struct Events<'a> {
    out: &'a mut dyn Write,
    /// The start of an event that has not arrived completely.
    pending: Vec<u8>,
    /// The event ID to resume after, once the server has asked the client to reconnect.
    resume_after: Option<u64>,
}

impl Write for Events<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pending.extend(bytes);
        while let Some(end) = self.pending.windows(2).position(|pair| pair == b"\n\n") {
            let event = Vec::from_iter(self.pending.drain(..end + 2));
            // A message that has only an `id` and a `retry` field is no event: it asks the client to reconnect.
            let reconnect_request = std::str::from_utf8(&event)
                .ok()
                .and_then(|text| text.strip_prefix("id:")?.split_once("\nretry:"));
            match reconnect_request {
                Some((id, _)) => self.resume_after = id.trim().parse().ok(),
                None => {
                    let event = String::from_utf8_lossy(&event);
                    self.out.write_all(escape_control_characters(&event).as_bytes())?;
                }
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// Prints events until the stream ends. At a take-over, the stream ends with an `id` and a `retry` field, and this
/// function reconnects and resumes after that ID.
pub(super) fn follow(client: &Client, mut since: Option<u64>, out: &mut dyn Write) -> Result<()> {
    let mut events = Events { out, pending: Vec::new(), resume_after: None };
    loop {
        let query = since.map(|id| format!("&since={id}")).unwrap_or_default();
        client.stream(
            Method::GET,
            &(path(["events"]) + "?all=true" + &query),
            vec![],
            &mut events,
        )?;
        since = events.resume_after.take();
        if since.is_none() {
            return Ok(());
        }
    }
}
