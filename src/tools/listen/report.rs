//! The statistics of `mb2u listen`, and hints about settings that may be wrong.

use crate::config::Name;
use crate::listener::{Protection, Reception};
use crate::tools::audio::AudioReport;
use crate::wire::rtp;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default, Serialize)]
pub(crate) struct ListenReport {
    /// The MB2-U datagrams on all bearers, including skipped ones. Each carries one inner packet.
    pub datagrams: u64,
    /// Datagrams that were skipped on purpose, before tuning in or as simulated loss.
    pub skipped: u64,
    /// Datagrams that yielded an inner packet, whether or not that packet was compressed.
    pub decompressed: u64,
    /// Datagrams that yielded no inner packet, by cause.
    pub failed: BTreeMap<String, u64>,
    pub media_packets: u64,
    pub decrypted: u64,
    /// SRTCP packets that no key can decrypt.
    pub unreadable: u64,
    /// Packets that SRTP's replay protection rejected.
    pub replayed: u64,
    /// Media packets that are known to be encrypted, but fail authentication under every key.
    pub failed_authentication: u64,
    /// Captured datagrams that really consist of several datagrams, joined by segmentation offload.
    pub joined: u64,
    /// The number of media packets of each group, without those that failed authentication.
    pub groups: BTreeMap<Name, u64>,
    /// Media packets whose group is unknown, because they arrived before their Map Group To Bearer
    /// message, or before a Floor Taken named their SSRC.
    pub media_without_group: u64,
    /// By group, how long a late listener waited from tuning in until it could play speech.
    pub wait_for_speech_ms: BTreeMap<Name, u64>,
    /// Datagrams whose destination is not a configured bearer.
    pub elsewhere: u64,
    /// Advice about a setting that may be wrong. Until listening ends, this holds only advice about
    /// MAX_CID, which is one of the candidates in `best_hint`.
    pub hint: Option<&'static str>,
    /// The results of `--audio` and `--forward`.
    #[serde(flatten)]
    pub audio_output: AudioReport,
    /// The groups in which some media packet failed authentication.
    #[serde(skip)]
    pub(super) groups_not_authentic: BTreeSet<Name>,
    /// Media packets that none of the keys decrypts, and that may or may not be encrypted. They are
    /// counted only if there are keys, and only in groups that have no configured call.
    #[serde(skip)]
    pub(super) unkeyed: u64,
    /// Datagrams that could not be decoded, but look like plain RTP.
    #[serde(skip)]
    pub(super) like_rtp: u64,
}

impl ListenReport {
    pub(super) fn record_reception(&mut self, reception: &Reception) {
        self.decompressed += 1;
        let is_media = reception.datagram.is_some_and(|inner| !rtp::is_rtcp(inner.payload));
        self.media_packets += u64::from(is_media);
        match reception.protection {
            Protection::Decrypted => self.decrypted += 1,
            Protection::Unreadable => self.unreadable += 1,
            Protection::Replayed => self.replayed += 1,
            Protection::NotAuthentic => self.failed_authentication += 1,
            Protection::NotDecrypted => {}
        }
        match (reception.group.clone(), reception.protection) {
            (Some(group), Protection::NotAuthentic) => {
                self.groups_not_authentic.insert(group);
            }
            (Some(group), _) => *self.groups.entry(group).or_default() += 1,
            (None, _) => self.media_without_group += u64::from(is_media),
        }
    }

    /// Returns a group whose media packets have all failed authentication.
    pub fn group_with_wrong_key(&self) -> Option<&Name> {
        self.groups_not_authentic.iter().find(|group| !self.groups.contains_key(*group))
    }

    /// Returns advice about the likeliest cause of any problem.
    pub(super) fn best_hint(&self) -> Option<&'static str> {
        let hints = [
            (self.joined > 0, "capture with `mb2u ctl tap`, or beyond the sidecar's host"),
            (
                self.decompressed == 0 && 2 * self.like_rtp > self.datagrams,
                "this looks like plain RTP: make a bearer of it with `mb2u convert`",
            ),
            (self.hint.is_some(), self.hint.unwrap_or_default()),
            (
                self.failed_authentication > 0,
                "compare the media key's master_key, master_salt, mki and roc with the sender's",
            ),
            (
                self.unreadable > 0 && self.groups.is_empty(),
                "the Maps may be encrypted: give the bearer's control_key with --config",
            ),
            (
                self.unkeyed > 0 && self.unkeyed == self.groups.values().sum::<u64>(),
                "no key fits the media: it is in the clear, or its key is wrong",
            ),
        ];
        hints.into_iter().find(|&(applies, _)| applies).map(|(_, advice)| advice)
    }
}
