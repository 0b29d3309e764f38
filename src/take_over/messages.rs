//! What passes between the two processes, in this order.
//!
//! They are of different releases. So `Hello`, `Welcome` and `Refusal` never change, and the JSON of
//! the others, with all that they hold, changes only with [`VERSION`]. A field may be added within a
//! version if it has a default and an earlier release can do without it.

use crate::api::PassedServer;
use crate::clock::Nanos;
use crate::cluster::{Membership, Seat};
use crate::config::Name;
use crate::runtime::{Estate, LastState};
use serde::{Deserialize, Serialize};

pub(super) const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Message {
    /// From the heir, with the versions that it can take.
    Hello {
        versions: Vec<u32>,
        release: String,
    },
    /// The answer comes at once, so that `clock` is the time on the workers' clock.
    Welcome {
        version: u32,
        release: String,
        clock: Nanos,
        cluster: Option<Name>,
    },
    /// The heir has found nothing against it so far.
    Proceed,
    Offer(Box<Offer>),
    Prepared,
    LastState {
        state: Box<LastState>,
        seat: Option<Seat>,
    },
    Commit,
    /// From either, in place of its next message.
    Refusal(String),
}

/// Each number is a descriptor's position.
#[derive(Serialize, Deserialize)]
pub(super) struct Offer {
    pub directory: usize,
    pub entrance: usize,
    pub hash_seed: u64,
    pub server: PassedServer,
    pub estate: Estate,
    pub membership: Option<Membership>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::Value;

    fn is_kept_in(stored: &Value, written: &Value) -> bool {
        match (stored, written) {
            (Value::Object(stored), written) => {
                stored.iter().all(|(key, it)| is_kept_in(it, &written[key]))
            }
            (Value::Array(stored), Value::Array(written)) => {
                stored.len() == written.len()
                    && stored.iter().zip(written).all(|(a, b)| is_kept_in(a, b))
            }
            _ => stored == written,
        }
    }

    /// They are those of a sidecar with speech, floor control, a hold and a vacated subchannel.
    #[test]
    fn the_messages_of_version_1_are_read_and_written_back_unchanged() {
        let packed = include_bytes!("../../tests/data/take-over-1.jsonl.gz");
        let text = std::io::read_to_string(flate2::read::GzDecoder::new(&packed[..])).unwrap();
        for line in text.lines() {
            let written =
                serde_json::to_value(serde_json::from_str::<Message>(line).unwrap()).unwrap();
            assert!(is_kept_in(&serde_json::from_str(line).unwrap(), &written), "{line:.60}");
        }
        assert_eq!((VERSION, text.lines().count()), (1, 9));
    }

    /// Otherwise a packet's copy would get through, if it came just after a take-over.
    #[cfg(all(target_pointer_width = "64", target_endian = "little"))]
    #[test]
    fn packets_have_the_hashes_of_version_1() {
        use std::hash::BuildHasher;
        let hash = foldhash::quality::FixedState::with_seed(1).hash_one([7_u8; 45].as_slice());
        assert_eq!(hash, 15_021_557_324_536_939_880);
    }
}
