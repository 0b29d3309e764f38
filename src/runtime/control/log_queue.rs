//! A queue of log lines for standard error, so that a slow reader of standard error never blocks the sidecar.

use crossbeam_channel::{Sender, bounded};
use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const MAX_QUEUED_LINES: usize = 4096;
const DRAIN_TIMEOUT: Duration = Duration::from_millis(300);

enum LogItem {
    Line(Vec<u8>),
    Flush(Sender<()>),
}

static QUEUE: OnceLock<Sender<LogItem>> = OnceLock::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// A writer to standard error. It writes directly until [`Self::start`] is called, and through the queue after that.
/// Each write must be one line.
pub(crate) struct LogQueue;

impl LogQueue {
    pub fn start() -> io::Result<()> {
        let (queue, items) = bounded(MAX_QUEUED_LINES);
        std::thread::Builder::new().name("mb2u-log".into()).spawn(move || {
            for item in items {
                match item {
                    LogItem::Line(line) => {
                        let written = io::stderr().write_all(&line);
                        if written.is_err() {
                            count_dropped_line();
                        }
                    }
                    LogItem::Flush(done) => drop(done.send(())),
                }
            }
        })?;
        QUEUE.get_or_init(|| queue);
        Ok(())
    }

    /// Returns how many lines have been dropped, because the queue was full or the write failed.
    pub fn dropped() -> u64 {
        DROPPED.load(Relaxed)
    }

    /// Waits briefly for the queued lines to be written.
    pub fn drain() {
        let Some(queue) = QUEUE.get() else { return };
        let (done, flushed) = bounded(1);
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        if queue.send_deadline(LogItem::Flush(done), deadline).is_ok() {
            let _ = flushed.recv_deadline(deadline);
        }
    }
}

fn count_dropped_line() {
    DROPPED.fetch_add(1, Relaxed);
}

impl Write for LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let Some(queue) = QUEUE.get() else { return io::stderr().write(line) };
        let queued = queue.try_send(LogItem::Line(line.into()));
        if queued.is_err() {
            count_dropped_line();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
