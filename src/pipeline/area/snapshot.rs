//! Keeping each talker on its CID in another process. The contexts start anew with IRs, but a
//! handset that misses those still has the right flow there.

use super::{AreaStage, Tunnel};
use crate::clock::Nanos;
use crate::config::Name;
use crate::rohc::StaticFields;
use crate::subchannel::SubchannelControl;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::SocketAddr;

#[derive(Serialize, Deserialize)]
pub(crate) struct ChannelSnapshot {
    bmsc: Option<SocketAddr>,
    max_cid: u16,
    /// In the order of their CIDs.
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

fn without_talkers(tunnel: &Tunnel) -> ChannelSnapshot {
    let config = &tunnel.setup.config;
    ChannelSnapshot { bmsc: config.tunnel(), max_cid: config.max_cid, talkers: Vec::new() }
}

impl AreaStage {
    pub(crate) fn channels(&self, control: &SubchannelControl) -> BTreeMap<Name, ChannelSnapshot> {
        let mut channels = BTreeMap::new();
        for (_, conversation) in control.conversations.iter() {
            let Some(mapping) = conversation.mapping() else { continue };
            let (tunnel, to) = (&self.tunnels[mapping.bearer], mapping.media());
            let Some(channel) = &tunnel.channel else { continue };
            let talkers = conversation.talkers.all().filter(|it| channel.is_established(it.1));
            let talkers = talkers.map(|(ssrc, cid)| Talker {
                cid,
                call: conversation.setup.call.clone(),
                ssrc,
                from: tunnel.inner_source(to),
                to,
                last_sent: channel.last_sent(cid),
            });
            let entry = channels.entry(tunnel.setup.name.clone());
            entry.or_insert_with(|| without_talkers(tunnel)).talkers.extend(talkers);
        }
        channels.values_mut().for_each(|it| it.talkers.sort_unstable_by_key(|talker| talker.cid));
        channels
    }

    /// The conversations have their subchannels by now.
    pub(crate) fn inherit_channels(
        &mut self,
        control: &mut SubchannelControl,
        from: &BTreeMap<Name, ChannelSnapshot>,
    ) {
        let mapped = control.conversations.iter().filter_map(|(slot, conversation)| {
            Some(((conversation.mapping()?.bearer, conversation.setup.call.clone()), slot))
        });
        let mapped: BTreeMap<_, _> = mapped.collect();
        for (bearer, tunnel) in self.tunnels.iter_mut() {
            let own = without_talkers(tunnel);
            let is_same = |it: &&ChannelSnapshot| (it.bmsc, it.max_cid) == (own.bmsc, own.max_cid);
            let talkers = from.get(&tunnel.setup.name).filter(is_same).map(|it| &it.talkers);
            for Talker { cid, call, ssrc, from, to, last_sent } in talkers.into_iter().flatten() {
                let Some(&slot) = mapped.get(&(bearer, call.clone())) else { continue };
                let conversation = &mut control.conversations[slot];
                let is_same_flow = conversation.mapping().is_some_and(|it| it.media() == *to)
                    && tunnel.inner_source(*to) == *from;
                if let Some(channel) = tunnel.channel.as_mut().filter(|_| is_same_flow) {
                    let flow = StaticFields::new(*from, *to, *ssrc);
                    conversation.talkers.adopt((*ssrc, *cid), flow, *last_sent, channel);
                }
            }
        }
    }
}
