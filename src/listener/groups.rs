//! Tracks Map Group To Bearer (Map) and Unmap Group To Bearer (Unmap) messages as a handset does,
//! and assigns each packet to its group.

use crate::config::Name;
use crate::wire::app;
use crate::wire::floor::{Floor, FloorKind};
use crate::wire::ip::Datagram;
use crate::wire::subchannel::{Message, MessageType, Subchannel};
use smallvec::SmallVec;
use std::fmt;
use std::net::SocketAddr;

const MAX_GROUPS: usize = 1 << 16;
const MAX_TALKERS: usize = 32;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum GroupEventKind {
    Mapped(Subchannel),
    Unmapped,
    /// An Application Paging message has told the group's handsets to move to unicast.
    Paged,
    FloorTaken {
        by: Option<String>,
    },
    FloorIdle,
    TalkerReleased {
        who: Option<String>,
    },
    /// The first media packet from a talker since the floor last changed.
    Talking {
        ssrc: u32,
    },
}

impl fmt::Display for GroupEventKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mapped(subchannel) => {
                write!(
                    formatter,
                    "mapped to {}, floor port {}",
                    SocketAddr::new(subchannel.address, subchannel.media_port),
                    subchannel.floor_port
                )?;
                if let Some(ssrc) = subchannel.floor_ssrc {
                    write!(formatter, ", floor SSRC {ssrc:08x}")?;
                }
                Ok(())
            }
            Self::Unmapped => write!(formatter, "unmapped"),
            Self::Paged => write!(formatter, "paged to unicast"),
            Self::FloorTaken { by: Some(user) } => {
                write!(formatter, "floor taken by {}", user.escape_debug())
            }
            Self::FloorTaken { by: None } => write!(formatter, "floor taken"),
            Self::FloorIdle => write!(formatter, "floor idle"),
            Self::TalkerReleased { who } => {
                write!(
                    formatter,
                    "floor released by {}",
                    who.as_deref().unwrap_or("one talker").escape_debug()
                )
            }
            Self::Talking { ssrc } => write!(formatter, "SSRC {ssrc:08x} talks"),
        }
    }
}

/// A change in a mapped group's state, or an Application Paging message. A repeated message causes
/// no further event, unless it is Application Paging for a group that is not mapped.
#[derive(Debug, Clone)]
pub(crate) struct GroupEvent {
    pub group: Name,
    pub kind: GroupEventKind,
}

struct Group {
    id: Name,
    subchannel: Subchannel,
    /// The latest floor messages since the last Floor Idle, newest first, for detecting repeats.
    /// That Floor Idle is included.
    recent_floor_messages: Vec<Vec<u8>>,
    is_paged: bool,
    /// The SSRCs that Floor Taken messages have named. They identify the group's media on a shared
    /// port.
    granted_ssrcs: SmallVec<[u32; 2]>,
    /// The SSRCs that have sent media since the floor last changed.
    talking_ssrcs: SmallVec<[u32; 2]>,
}

impl Group {
    /// Whether `to` is the given port at the address of this group's subchannel.
    fn is_at(&self, to: SocketAddr, port: u16) -> bool {
        to == SocketAddr::new(self.subchannel.address, port)
    }

    fn receive_floor(&mut self, floor: Floor) -> Option<GroupEventKind> {
        // A message without a sequence number is compared only with the latest message. If it
        // matches an older one, it may well be a new message with the same content.
        let compared_count = if floor.sequence().is_some() { MAX_TALKERS } else { 1 };
        let is_repeat = self
            .recent_floor_messages
            .iter()
            .take(compared_count)
            .any(|message| message == floor.app.bytes());
        if is_repeat {
            return None;
        }
        let kept_count = if floor.kind == FloorKind::Idle { 0 } else { MAX_TALKERS - 1 };
        self.recent_floor_messages.truncate(kept_count);
        self.recent_floor_messages.insert(0, floor.app.bytes().into());
        self.talking_ssrcs.clear();
        let user = floor
            .all_parties()
            .find_map(|party| party.user)
            .map(|user| String::from_utf8_lossy(user).into_owned());
        match floor.kind {
            FloorKind::Request => None,
            FloorKind::Taken => {
                for ssrc in floor.all_parties().filter_map(|party| party.ssrc) {
                    remember_ssrc(&mut self.granted_ssrcs, ssrc);
                }
                Some(GroupEventKind::FloorTaken { by: user })
            }
            FloorKind::Idle => Some(GroupEventKind::FloorIdle),
            FloorKind::ReleaseMultiTalker => Some(GroupEventKind::TalkerReleased { who: user }),
        }
    }
}

/// Puts `ssrc` at the front of the list, and drops the oldest entry if the list is full.
fn remember_ssrc(ssrcs: &mut SmallVec<[u32; 2]>, ssrc: u32) {
    ssrcs.retain(|known| *known != ssrc);
    ssrcs.truncate(MAX_TALKERS - 1);
    ssrcs.insert(0, ssrc);
}

pub(super) struct Groups {
    /// The address and port of the general purpose subchannel. If this is `None`, any destination
    /// counts as that subchannel.
    general_purpose: Option<SocketAddr>,
    /// Whether groups are known to share media ports. If this is false, all media on a port is
    /// assigned to the group on that port, as long as no second group is mapped there.
    shared_ports: bool,
    mapped: Vec<Group>,
}

impl Groups {
    pub fn new(general_purpose: Option<SocketAddr>, shared_ports: bool) -> Self {
        Self { general_purpose, shared_ports, mapped: Vec::new() }
    }

    /// Returns the group that a media packet belongs to, if that can be determined. Adds a
    /// `Talking` event to `events` for the talker's first packet.
    pub fn receive_media(
        &mut self,
        to: SocketAddr,
        ssrc: u32,
        events: &mut Vec<GroupEvent>,
    ) -> Option<Name> {
        let on_port = |group: &Group| group.is_at(to, group.subchannel.media_port);
        let port_has_one_group = self.mapped.iter().filter(|group| on_port(group)).count() == 1;
        let is_owner = |group: &Group| {
            group.granted_ssrcs.contains(&ssrc) || (port_has_one_group && !self.shared_ports)
        };
        let group = self.mapped.iter_mut().find(|group| on_port(group) && is_owner(group))?;
        if !group.talking_ssrcs.contains(&ssrc) {
            remember_ssrc(&mut group.talking_ssrcs, ssrc);
            events.push(GroupEvent {
                group: group.id.clone(),
                kind: GroupEventKind::Talking { ssrc },
            });
        }
        Some(group.id.clone())
    }

    pub fn receive_rtcp(&mut self, datagram: &Datagram, events: &mut Vec<GroupEvent>) {
        let to = datagram.destination;
        for app in app::in_datagram(datagram.payload) {
            if let Some(message) = Message::parse(app) {
                events.extend(self.receive_subchannel_message(to, &message));
            } else if let Some(floor) = Floor::parse(app) {
                events.extend(self.receive_floor(to, floor));
            }
        }
    }

    fn receive_floor(&mut self, to: SocketAddr, floor: Floor) -> Option<GroupEvent> {
        let is_owner = |group: &Group| {
            let subchannel = group.subchannel;
            group.is_at(to, subchannel.floor_port)
                && subchannel.floor_ssrc.is_none_or(|ssrc| ssrc == floor.app.ssrc())
        };
        let index = self.mapped.iter().position(is_owner)?;
        // A talker may move to another group on the same port and keep the SSRC, so remove the SSRC
        // from the other groups.
        if floor.kind == FloorKind::Taken {
            for group in self.mapped.iter_mut().filter(|group| !is_owner(group)) {
                group
                    .granted_ssrcs
                    .retain(|ssrc| floor.all_parties().all(|party| party.ssrc != Some(*ssrc)));
            }
        }
        let group = &mut self.mapped[index];
        let kind = group.receive_floor(floor)?;
        Some(GroupEvent { kind, group: group.id.clone() })
    }

    fn receive_subchannel_message(
        &mut self,
        to: SocketAddr,
        message: &Message,
    ) -> Option<GroupEvent> {
        let id: Name = String::from_utf8_lossy(message.group).into();
        let known_index = self.mapped.iter().position(|group| group.id == id);
        let on_general_purpose = self.general_purpose.is_none_or(|general| general == to);
        let kind = match (message.kind, message.tmgi_and_subchannel, known_index) {
            (MessageType::Map, Some((_, subchannel)), _) if on_general_purpose => {
                let is_repeat =
                    known_index.is_some_and(|index| self.mapped[index].subchannel == subchannel);
                if is_repeat || self.mapped.len() >= MAX_GROUPS {
                    return None;
                }
                // Any other group on this subchannel must have been unmapped, even if its Unmap was
                // lost.
                self.mapped.retain(|group| group.id != id && group.subchannel != subchannel);
                self.mapped.push(Group {
                    id: id.clone(),
                    subchannel,
                    recent_floor_messages: Vec::new(),
                    is_paged: false,
                    granted_ssrcs: SmallVec::new(),
                    talking_ssrcs: SmallVec::new(),
                });
                GroupEventKind::Mapped(subchannel)
            }
            (MessageType::Unmap, _, Some(index))
                if self.mapped[index].is_at(to, self.mapped[index].subchannel.floor_port) =>
            {
                self.mapped.remove(index);
                GroupEventKind::Unmapped
            }
            (MessageType::Paging, _, None) if on_general_purpose => GroupEventKind::Paged,
            (MessageType::Paging, _, Some(index)) => {
                let group = &mut self.mapped[index];
                let is_received =
                    on_general_purpose || group.is_at(to, group.subchannel.floor_port);
                if !is_received || group.is_paged {
                    return None;
                }
                group.is_paged = true;
                GroupEventKind::Paged
            }
            _ => return None,
        };
        Some(GroupEvent { group: id, kind })
    }
}
