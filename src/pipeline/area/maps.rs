//! Putting Maps on a bearer, alone or bundled.

use super::air::{Areas, Sending};
use crate::collections::Slot;
use crate::pipeline::output::EVERY_LEG;
use crate::wire::subchannel::Notice;

impl Sending<'_> {
    /// Fills one datagram, and tells how many of the conversations that has dealt with.
    pub(crate) fn send_bundle(&mut self, bearer: Slot, slots: &[Slot]) -> usize {
        let Areas { legs, bearers, rtcp, .. } = self.areas;
        let (bearer, mut count) = (&mut bearers[bearer], 0);
        let written = bearer.write_control(rtcp, |out| {
            for (leg, grant) in slots.iter().map_while(|&at| Some((&legs[at], legs[at].grant?))) {
                let end = out.len();
                bearer.notice(Notice::Map, &leg.setup.group, grant.subchannel).write(out);
                if count > 0
                    && bearer.check_size(out.len() + bearer.setup.control_overhead).is_err()
                {
                    return out.truncate(end);
                }
                count += 1;
            }
        });
        let Some(grant) = legs[slots[0]].grant else { return 1 };
        let (to, fits) = (bearer.setup.config.general_purpose.0, bearer.check_size(rtcp.len()));
        if let Some(channel) = &mut bearer.channel {
            // A Map is for those who have just tuned in, and have no context.
            channel.refresh_uncompressed();
            for &slot in &slots[..count] {
                // It is the conversation's heartbeat too, so this needs no timer of its own.
                legs[slot].talkers.close_those_gone(self.now, channel);
            }
        }
        if written.is_err() {
            slots[..count].iter().for_each(|&it| _ = self.key_exhausted(it, &grant, "control_key"));
        } else if let Err(sizes) = fits {
            self.oversize(slots[0], sizes);
        } else {
            self.send_rtcp(if count == 1 { slots[0] } else { EVERY_LEG }, &grant, to);
        }
        count
    }
}
