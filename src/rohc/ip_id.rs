//! Detecting a flow's IP-ID behaviour. Each change of behaviour makes the headers larger for a
//! whole window of packets, so the detection changes its choice slowly.

use super::context::{Control, IpIdBehavior};

/// The largest IP-ID increment that still counts as sequential.
const SEQUENTIAL_REACH: u16 = 128;

#[derive(Default)]
pub(super) struct IpIdLearner {
    last_behavior: Option<IpIdBehavior>,
}

impl IpIdLearner {
    pub fn first_behavior(ipv6: bool, ip_id: u16) -> IpIdBehavior {
        match (ipv6, ip_id) {
            (true, _) => IpIdBehavior::Random,
            (false, 0) => IpIdBehavior::Zero,
            (false, _) => IpIdBehavior::Sequential,
        }
    }

    pub fn behavior(&mut self, control: &Control, old: u16, new: u16) -> IpIdBehavior {
        if control.ipv6 {
            return IpIdBehavior::Random;
        }
        let counts = |old: u16, new: u16| (1..=SEQUENTIAL_REACH).contains(&new.wrapping_sub(old));
        let seen = if old == 0 && new == 0 {
            IpIdBehavior::Zero
        } else if counts(old, new) {
            IpIdBehavior::Sequential
        } else if counts(old.swap_bytes(), new.swap_bytes()) {
            IpIdBehavior::SequentialSwapped
        } else {
            IpIdBehavior::Random
        };
        let inexpressible = control.ip_id_behavior == IpIdBehavior::Zero && new != 0;
        let seen_twice = self.last_behavior.replace(seen) == Some(seen);
        if inexpressible || seen_twice { seen } else { control.ip_id_behavior }
    }
}
