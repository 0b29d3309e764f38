//! Counts of a capture's contents, for summaries and error messages.

use super::Captured;
use super::layers::Skipped;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

/// Counts of the records (captured frames) that have been read so far, and of their contents.
#[derive(Clone, Default, Serialize)]
pub(crate) struct CaptureCounts {
    pub records: u64,
    /// All UDP datagrams, including those that `cut` and `sip` count.
    pub udp: u64,
    /// UDP datagrams that the snap length truncated.
    pub cut: u64,
    /// UDP datagrams that are SIP messages.
    pub sip: u64,
    /// Records that yielded no UDP datagram, by reason.
    pub(super) other: BTreeMap<Skipped, u64>,
    /// IP datagrams that could not be reassembled from their fragments.
    pub incomplete_fragmented: u64,
    /// Jumps in the capture's timestamps that were ignored.
    pub clock_steps: u64,
    /// Whether the file ends inside a record.
    pub cut_short: bool,
}

impl CaptureCounts {
    pub(super) fn count_udp(&mut self, captured: &Captured) {
        let payload = &captured.payload;
        let first_line = || payload.split(|&octet| octet == b'\r').next().unwrap_or(&[]);
        let is_sip = payload.first().is_some_and(u8::is_ascii_uppercase)
            && (payload.starts_with(b"SIP/2.0") || first_line().ends_with(b"SIP/2.0"));
        self.udp += 1;
        self.sip += u64::from(is_sip);
        self.cut += u64::from(captured.cut);
    }

    /// Returns the name and count of each kind of content that the caller did not use. `used` is
    /// the number of UDP datagrams that the caller did use. Kinds with a count of zero are left
    /// out.
    pub fn unused_by_kind(&self, used: u64) -> Vec<(String, u64)> {
        let unused = self.udp - used;
        let sip = self.sip.min(unused);
        let udp = [("SIP".into(), sip), ("other UDP".into(), unused - sip)];
        let other = self.other.iter().map(|(kind, count)| (kind.to_string(), *count));
        udp.into_iter().chain(other).filter(|(_, count)| *count > 0).collect()
    }

    /// Describes the capture's contents and possible remedies, for the error message about a
    /// capture with nothing usable in it.
    pub fn describe(&self) -> String {
        let mut text = format!("{} records", self.records);
        for (index, (kind, count)) in self.unused_by_kind(0).iter().enumerate() {
            let separator = if index == 0 { ":" } else { "," };
            text += &format!("{separator} {count} {kind}");
        }
        if self.cut > 0 {
            text +=
                &format!(". The snap length cut {} datagrams short; capture with -s 0", self.cut);
        }
        let remedies: BTreeSet<_> = self.other.keys().filter_map(|kind| kind.remedy()).collect();
        remedies.iter().fold(text, |text, remedy| format!("{text}. {remedy}"))
    }

    pub fn warnings(&self) -> Vec<String> {
        let counted = [
            (self.cut, "UDP datagrams are cut short by the snap length; capture with -s 0"),
            (self.incomplete_fragmented, "IP datagrams are left out because a fragment is missing"),
            (
                self.clock_steps,
                "jumps in the capture's timestamps are ignored; if the capture merges several clocks, sort it with `reordercap`",
            ),
        ];
        let counted = counted
            .into_iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{count} {what}"));
        let undecodable = self.other.iter().filter_map(|(kind, count)| {
            let remedy = kind.remedy()?;
            Some(format!("{count} records are left out because they are {kind}. {remedy}"))
        });
        let cut_short = format!(
            "the file is cut short; its first {} records are complete and are used",
            self.records
        );
        counted.chain(undecodable).chain(self.cut_short.then_some(cut_short)).collect()
    }
}
