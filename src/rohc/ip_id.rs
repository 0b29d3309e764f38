//! Detecting a flow's IP-ID behaviour. Each change of behaviour makes the next `loss_burst + 1`
//! headers larger, so a new behaviour is normally adopted only after it has been seen twice in a
//! row.

use super::context::{ControlFields, IpIdBehavior};

/// The largest increase between two IP-IDs that still counts as sequential.
const MAX_SEQUENTIAL_STEP: u16 = 128;

#[derive(Default)]
pub(super) struct IpIdDetector {
    /// The behaviour that the previous pair of IP-IDs suggested.
    last_behavior: Option<IpIdBehavior>,
}

impl IpIdDetector {
    /// Returns the behaviour to assume for a flow's first packet.
    pub fn first_behavior(ipv6: bool, ip_id: u16) -> IpIdBehavior {
        match (ipv6, ip_id) {
            (true, _) => IpIdBehavior::Random,
            (false, 0) => IpIdBehavior::Zero,
            (false, _) => IpIdBehavior::Sequential,
        }
    }

    /// Learns from the IP-IDs of two successive packets, and returns the behaviour to use for the
    /// newer packet.
    pub fn detect(&mut self, control: &ControlFields, old: u16, new: u16) -> IpIdBehavior {
        if control.ipv6 {
            return IpIdBehavior::Random;
        }
        let increments =
            |old: u16, new: u16| (1..=MAX_SEQUENTIAL_STEP).contains(&new.wrapping_sub(old));
        let seen = if old == 0 && new == 0 {
            IpIdBehavior::Zero
        } else if increments(old, new) {
            IpIdBehavior::Sequential
        } else if increments(old.swap_bytes(), new.swap_bytes()) {
            IpIdBehavior::SequentialSwapped
        } else {
            IpIdBehavior::Random
        };
        // The `Zero` behaviour cannot carry a non-zero IP-ID, so the behaviour must change at once.
        let must_change = control.ip_id_behavior == IpIdBehavior::Zero && new != 0;
        let seen_twice = self.last_behavior == Some(seen);
        self.last_behavior = Some(seen);
        if must_change || seen_twice { seen } else { control.ip_id_behavior }
    }
}
