//! `mb2u ctl events`.

use crate::api::{Client, escape_control_characters, path};
use anyhow::Result;
use hyper::Method;
use std::io::{self, Write};

struct Events<'a> {
    out: &'a mut dyn Write,
    pending: Vec<u8>,
    goes_on_from: Option<u64>,
}

impl Write for Events<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pending.extend(bytes);
        while let Some(end) = self.pending.windows(2).position(|it| it == b"\n\n") {
            let event = Vec::from_iter(self.pending.drain(..end + 2));
            let id = std::str::from_utf8(&event)
                .ok()
                .and_then(|it| it.strip_prefix("id:")?.split_once("\nretry:"));
            match id {
                Some((id, _)) => self.goes_on_from = id.trim().parse().ok(),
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

/// At a take-over, the stream ends with an `id` and a `retry`, from which it goes on.
pub(super) fn follow(client: &Client, mut since: Option<u64>, out: &mut dyn Write) -> Result<()> {
    let mut events = Events { out, pending: Vec::new(), goes_on_from: None };
    loop {
        let query = since.map(|id| format!("&since={id}")).unwrap_or_default();
        client.stream(
            Method::GET,
            &(path(["events"]) + "?all=true" + &query),
            vec![],
            &mut events,
        )?;
        since = events.goes_on_from.take();
        if since.is_none() {
            return Ok(());
        }
    }
}
