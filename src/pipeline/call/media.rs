//! The call stage for RTP: drops stale, looped and duplicate packets, and encrypts the rest if the
//! call has a media key (TS 24.380 clause 13.1).

use super::{Call, Delivery};
use crate::pipeline::verdict::{Input, Verdict};
use crate::pipeline::{Arrival, DropReason};
use crate::srtp;
use crate::wire::rtp::{self, Rtp};

impl Call {
    #[inline]
    pub(crate) fn receive_rtp(
        &mut self,
        arrival: &Arrival,
        scratch: &mut Vec<u8>,
        delivery: &mut Delivery,
    ) -> Verdict {
        let bytes = arrival.bytes;
        let reason_if_not_rtp =
            || if rtp::is_keepalive(bytes) { DropReason::Keepalive } else { DropReason::Malformed };
        let now = delivery.broadcaster.now;
        let mut rtp = Rtp::parse(bytes).ok_or_else(reason_if_not_rtp)?;
        if delivery.is_stale() {
            return Err(self.drop_speech(rtp.ssrc(), DropReason::Stale, delivery));
        }
        let loop_sample = self.check_for_loop(Input::Media(rtp), arrival.from, delivery)?;
        let is_duplicate = self.duplicates.detect_duplicate_rtp(now, rtp, delivery.hasher);
        if is_duplicate {
            return Err(DropReason::Duplicate);
        }
        self.expire_floor_state(delivery);
        self.last_active = now;
        if let Some(key) = &mut self.media_key {
            scratch.clear();
            let protected = key.protect(now, rtp, scratch);
            if let Err(error) = protected {
                let reason = match error {
                    srtp::Error::TooManyStreams => DropReason::TooManyTalkers,
                    _ => self.report_key_exhausted("media_key", delivery),
                };
                return Err(self.drop_speech(rtp.ssrc(), reason, delivery));
            }
            rtp = rtp.with_bytes(scratch);
        }
        self.distribute(Input::Media(rtp), loop_sample, delivery)
    }
}
