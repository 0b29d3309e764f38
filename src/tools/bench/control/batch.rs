//! Sending many requests through `/v1/batch`.

use super::http::{Client, Request};
use anyhow::Result;

/// The maximum size of a batch's body. It is well below the API's limit for a body, and the
/// resulting write stays below etcd's limit.
const BATCH_BYTES: usize = 256 << 10;

pub(super) fn send_in_batches(
    client: &mut Client,
    requests: impl IntoIterator<Item = Request>,
) -> Result<()> {
    let mut batch = String::new();
    for request in requests {
        let entry = serde_json::to_string(&request)?;
        if !batch.is_empty() {
            if batch.len() + entry.len() > BATCH_BYTES {
                send_batch(client, &batch)?;
                batch.clear();
            } else {
                batch.push(',');
            }
        }
        batch.push_str(&entry);
    }
    if batch.is_empty() { Ok(()) } else { send_batch(client, &batch) }
}

fn send_batch(client: &mut Client, entries: &str) -> Result<()> {
    let body = format!("[{entries}]");
    let response = client.send_text("POST", "/v1/batch", "application/json", &body)?;
    response.ensure_success("POST", "/v1/batch")
}
