//! The messages of a take-over, in the order in which they are sent.
//!
//! The two processes may be different versions of mb2u. So `Hello`, `Welcome` and `Refusal` must never change, and the
//! JSON of the other messages, including every nested type, may change only together with [`VERSION`]. A field may be
//! added without a new protocol version if the field has a default and an earlier mb2u can ignore it. Field names are
//! part of the JSON, so they cannot be renamed either.

use crate::api::PassedServer;
use crate::clock::Nanos;
use crate::cluster::{Membership, Session};
use crate::config::Name;
use crate::runtime::{LastState, UpgradeState};
use serde::{Deserialize, Serialize};

pub(super) const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Message {
    /// From the new process, with the protocol versions that it supports. `release` is its version of mb2u.
    Hello { versions: Vec<u32>, release: String },
    /// From the old process. `version` is the protocol version to use. The message is sent without delay, so that
    /// `clock` is the current time on the workers' clock.
    Welcome { version: u32, release: String, clock: Nanos, cluster: Option<Name> },
    /// From the new process, once it has checked the `Welcome` and wants to continue.
    Proceed,
    /// From the old process, with its file descriptors.
    Offer(Box<Offer>),
    /// From the new process, which has loaded its configuration and is ready for the final state.
    Prepared,
    /// From the old process, once its workers have paused. `seat` is its etcd session, if it is in a cluster.
    LastState { state: Box<LastState>, seat: Option<Session> },
    /// From the new process, which handles the calls from now on.
    Commit,
    /// From either process, in place of its next message: the take-over has failed for this reason.
    Refusal(String),
}

/// What the new process needs in order to prepare.
#[derive(Serialize, Deserialize)]
pub(super) struct Offer {
    /// The locked state directory, as an index into the descriptors sent with the message.
    pub directory: usize,
    /// The upgrade socket, as an index into the descriptors sent with the message.
    pub entrance: usize,
    /// The seed of the packet hashes by which duplicates are detected.
    pub hash_seed: u64,
    /// The API server's sockets.
    pub server: PassedServer,
    /// The upgrade state, which comes from the old process's control thread.
    pub estate: UpgradeState,
    /// `None` if the old process is not in a cluster.
    pub membership: Option<Membership>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::Value;

    /// Whether `written` has every value of `recorded`. It may have additional fields.
    fn is_contained_in(recorded: &Value, written: &Value) -> bool {
        match (recorded, written) {
            (Value::Object(recorded), written) => {
                recorded.iter().all(|(key, value)| is_contained_in(value, &written[key]))
            }
            (Value::Array(recorded), Value::Array(written)) => {
                recorded.len() == written.len()
                    && recorded.iter().zip(written).all(|(a, b)| is_contained_in(a, b))
            }
            _ => recorded == written,
        }
    }

    /// The recorded messages come from a sidecar with speech, floor control, forced unicast and a vacated subchannel.
    #[test]
    fn recorded_messages_of_protocol_version_1_lose_no_value_when_read_and_written_back() {
        let packed = include_bytes!("../../tests/data/take-over-1.jsonl.gz");
        let text = std::io::read_to_string(flate2::read::GzDecoder::new(&packed[..])).unwrap();
        for line in text.lines() {
            let written =
                serde_json::to_value(serde_json::from_str::<Message>(line).unwrap()).unwrap();
            assert!(is_contained_in(&serde_json::from_str(line).unwrap(), &written), "{line:.60}");
        }
        assert_eq!((VERSION, text.lines().count()), (1, 9));
    }

    /// If the hash changed, a duplicate packet that arrived just after a take-over would not be detected.
    #[cfg(all(target_pointer_width = "64", target_endian = "little"))]
    #[test]
    fn the_packet_hash_is_the_same_as_in_protocol_version_1() {
        use std::hash::BuildHasher;
        let hash = foldhash::quality::FixedState::with_seed(1).hash_one([7_u8; 45].as_slice());
        assert_eq!(hash, 15_021_557_324_536_939_880);
    }
}
