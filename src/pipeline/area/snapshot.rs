//! Keeps each talker on the same ROHC CID through a take-over. The new process rebuilds the
//! contexts with IR packets. A handset that misses those IRs still associates each CID with the
//! right addresses and SSRC.

use super::{AreaStage, Tunnel};
use crate::clock::Nanos;
use crate::config::Name;
use crate::rohc::StaticFields;
use crate::subchannel::SubchannelControl;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::SocketAddr;

/// The CID assignments of one bearer's ROHC channel.
#[derive(Serialize, Deserialize)]
pub(crate) struct ChannelSnapshot {
    bmsc: Option<SocketAddr>,
    max_cid: u16,
    /// The talkers, sorted by CID.
    talkers: Vec<Talker>,
}

#[derive(Serialize, Deserialize)]
struct Talker {
    cid: u16,
    call: Name,
    ssrc: u32,
    from: SocketAddr,
    to: SocketAddr,
    last_sent: Nanos,
}

fn snapshot_without_talkers(tunnel: &Tunnel) -> ChannelSnapshot {
    let config = &tunnel.setup.config;
    ChannelSnapshot { bmsc: config.tunnel(), max_cid: config.max_cid, talkers: Vec::new() }
}

impl AreaStage {
    pub(crate) fn snapshot_channels(
        &self,
        control: &SubchannelControl,
    ) -> BTreeMap<Name, ChannelSnapshot> {
        let mut channels = BTreeMap::<Name, ChannelSnapshot>::new();
        for (_, conversation) in control.conversations.iter() {
            let Some(mapping) = conversation.mapping() else { continue };
            let tunnel = &self.tunnels[mapping.bearer];
            let to = mapping.media();
            let Some(channel) = &tunnel.channel else { continue };
            let talkers =
                conversation.talkers.all().filter(|&(_, cid)| channel.is_established(cid));
            let talkers = talkers.map(|(ssrc, cid)| Talker {
                cid,
                call: conversation.setup.call.clone(),
                ssrc,
                from: tunnel.inner_source(to),
                to,
                last_sent: channel.last_sent(cid),
            });
            let entry = channels.entry(tunnel.setup.name.clone());
            let snapshot = entry.or_insert_with(|| snapshot_without_talkers(tunnel));
            snapshot.talkers.extend(talkers);
        }
        for channel in channels.values_mut() {
            channel.talkers.sort_unstable_by_key(|talker| talker.cid);
        }
        channels
    }

    /// Assigns each talker the CID from the snapshot, unless the bearer's BM-SC, its `max_cid` or
    /// the talker's inner addresses have changed. The conversations' subchannels must already have
    /// been restored.
    pub(crate) fn restore_channels(
        &mut self,
        control: &mut SubchannelControl,
        snapshots: &BTreeMap<Name, ChannelSnapshot>,
    ) {
        let mut slot_by_bearer_and_call = BTreeMap::new();
        for (slot, conversation) in control.conversations.iter() {
            if let Some(mapping) = conversation.mapping() {
                slot_by_bearer_and_call
                    .insert((mapping.bearer, conversation.setup.call.clone()), slot);
            }
        }
        for (bearer, tunnel) in self.tunnels.iter_mut() {
            let Some(saved) = snapshots.get(&tunnel.setup.name) else { continue };
            let current = snapshot_without_talkers(tunnel);
            if saved.bmsc != current.bmsc || saved.max_cid != current.max_cid {
                continue;
            }
            for Talker { cid, call, ssrc, from, to, last_sent } in &saved.talkers {
                let Some(&slot) = slot_by_bearer_and_call.get(&(bearer, call.clone())) else {
                    continue;
                };
                let conversation = &mut control.conversations[slot];
                let is_same_flow =
                    conversation.mapping().is_some_and(|mapping| mapping.media() == *to)
                        && tunnel.inner_source(*to) == *from;
                if is_same_flow && let Some(channel) = &mut tunnel.channel {
                    let flow = StaticFields::new(*from, *to, *ssrc);
                    conversation.talkers.adopt((*ssrc, *cid), flow, *last_sent, channel);
                }
            }
        }
    }
}
