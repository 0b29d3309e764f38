//! What the simple BM-SC and the simple MB-SMF have in common.

use crate::config::{BearerConfig, Hex, MbsArea};
use std::io;
use std::net::SocketAddr;

/// PLMN 999-70. MCC 999 is reserved for private networks.
const PLMN: [u8; 3] = [0x99, 0xf9, 0x07];

/// Advances `last_service_id` until it gives a TMGI that is not in use, and returns that TMGI.
pub fn next_unused_tmgi(last_service_id: &mut u32, is_in_use: impl Fn(&Hex) -> bool) -> Hex {
    loop {
        *last_service_id = *last_service_id % 0xff_ffff + 1;
        let tmgi = Hex([&last_service_id.to_be_bytes()[1..], &PLMN].concat().into());
        if !is_in_use(&tmgi) {
            return tmgi;
        }
    }
}

/// Where a bearer has been requested.
#[derive(Clone, Copy)]
pub enum ServiceArea<'a> {
    Mbms(&'a [u16]),
    Mbs(&'a MbsArea),
}

impl ServiceArea<'_> {
    /// Whether `bearer` is activated over the protocol that has this kind of area.
    pub fn has_protocol_of(self, bearer: &BearerConfig) -> bool {
        match self {
            Self::Mbms(_) => bearer.mb2c.is_some(),
            Self::Mbs(_) => bearer.mbsmf.is_some(),
        }
    }

    pub fn is_requested_by(self, bearer: &BearerConfig) -> bool {
        let has_same_area = match self {
            Self::Mbms(ids) => bearer.service_areas == ids,
            Self::Mbs(area) => bearer.mbs_area() == *area,
        };
        self.has_protocol_of(bearer) && has_same_area
    }
}

/// The user plane of a simple BM-SC or MB-SMF.
pub trait Tunnels {
    fn open(&mut self, area: ServiceArea) -> io::Result<SocketAddr>;
    fn close(&mut self, tunnel: SocketAddr);
    /// Logs a human-readable line about what the BM-SC or the MB-SMF has done.
    fn log(&mut self, line: String);
}
