//! Validation of each table by itself, without regard to other objects.

mod activation;
mod cluster;

use super::rules::MembersToCheck;
use super::values::{Endpoint, Multiplex, Secret};
use super::{
    ApiConfig, BearerConfig, CallConfig, KeyConfig, MemberConfig, Problem, Runtime, Timers, limits,
};
use std::fmt::Display;
use std::net::{Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

const DAY_MS: u32 = 86_400_000;

/// Refuses `field` with the message `remedy`, unless the condition `holds`.
fn require(holds: bool, field: &str, remedy: &str) -> Result<(), Problem> {
    if holds { Ok(()) } else { Err(Problem::new(field, remedy)) }
}

fn check_range<T: PartialOrd + Display>(
    field: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Problem> {
    let remedy = || format!("{value} is out of range; write {} to {}", range.start(), range.end());
    if range.contains(&value) { Ok(()) } else { Err(Problem::new(field, remedy())) }
}

/// Refuses a list that has more than `max` entries.
fn at_most_entries(field: &str, entries: usize, max: usize) -> Result<(), Problem> {
    if entries <= max {
        return Ok(());
    }
    Err(Problem::new(
        field,
        format!("the list has too many entries ({entries}); list at most {max}"),
    ))
}

/// Checks the length of a name, or of the ID of a group, a user or a session.
pub(super) fn name(field: &str, name: &str) -> Result<(), Problem> {
    let fits = (1..=limits::NAME_OCTETS).contains(&name.len());
    require(fits, field, "a name or an ID must have 1 to 255 octets")
}

fn all_differ<T: PartialEq>(items: &[T]) -> bool {
    (0..items.len()).all(|at| !items[..at].contains(&items[at]))
}

impl Runtime {
    pub(super) fn validated(self) -> Result<Self, Problem> {
        check_range("workers", self.workers.unwrap_or(1), 1..=256)?;
        if let Some(cores) = &self.cores {
            let valid = (1..=256).contains(&cores.len()) && all_differ(cores);
            require(valid, "cores", "list 1 to 256 cores, each once")?;
            let enough = self.workers.is_none_or(|workers| workers <= cores.len());
            require(
                enough,
                "workers",
                "there are more workers than `cores`; list a core for each",
            )?;
        }
        check_range("batch_us", self.batch_us, 0..=100_000)?;
        let outlasts_a_batch = self.stale_ms == 0 || self.stale_ms > self.batch_us / 1000;
        require(
            outlasts_a_batch,
            "stale_ms",
            "media may wait up to `batch_us` for batching; write a longer time than that, or 0",
        )?;
        let is_interface_name = |name: &str| {
            (1..=15).contains(&name.len())
                && !name.contains(|letter: char| letter.is_whitespace() || "/:\0".contains(letter))
        };
        require(
            self.xdp_interface.as_deref().is_none_or(is_interface_name),
            "xdp_interface",
            "write an interface's name as `ip link` shows it, of 1 to 15 octets",
        )?;
        Ok(self)
    }
}

impl ApiConfig {
    pub(super) fn validated(self) -> Result<Self, Problem> {
        let Some(Endpoint(address)) = self.listen else { return Ok(self) };
        let remedy = "this setting is required with `listen`; name a file that holds the API's token, and generate \
            the token with `openssl rand -hex 32`";
        require(self.token_file.is_some(), "token_file", remedy)?;
        let both = "TLS needs both `tls_cert` and `tls_key`; add this one";
        require(self.tls_cert.is_none() || self.tls_key.is_some(), "tls_key", both)?;
        require(self.tls_key.is_none() || self.tls_cert.is_some(), "tls_cert", both)?;
        require(
            self.tls_cert.is_some() || address.ip().to_canonical().is_loopback(),
            "listen",
            "on an address other than loopback, the token and the SRTP keys in requests need TLS; \
             add `tls_cert` and `tls_key`",
        )?;
        Ok(self)
    }
}

impl super::HistoryConfig {
    pub(super) fn validated(self) -> Result<Self, Problem> {
        check_range("keep_days", self.keep_days, 0..=36_500)?;
        check_range("max_mib", self.max_mib, 1..=16 << 20)?;
        let names_file = self.file.file_name().is_some()
            && !self.file.as_os_str().as_encoded_bytes().ends_with(b"/");
        require(names_file, "file", "write the path of a file, such as \"history.sqlite\"")?;
        Ok(self)
    }
}

impl Timers {
    pub(super) fn validated(self) -> Result<Self, Problem> {
        check_range("map_repeat_ms", self.map_repeat_ms, 10..=DAY_MS)?;
        check_range("silence_ms", self.silence_ms, 1..=DAY_MS)?;
        check_range("hang_time_ms", self.hang_time_ms, 0..=DAY_MS)?;
        check_range("unmap_repeat_ms", self.unmap_repeat_ms, 1..=DAY_MS)?;
        check_range("floor_repeat_ms", self.floor_repeat_ms, 1..=DAY_MS)?;
        Ok(self)
    }
}

/// Checks that a secret is present and that its length `fits`. `size` describes the valid lengths for the message.
fn check_secret(
    field: &str,
    secret: Option<&Secret>,
    fits: fn(usize) -> bool,
    size: &str,
) -> Result<(), Problem> {
    let Some(Secret(octets)) = secret else {
        return Err(Problem::new(
            field,
            format!("this setting is required; add {size} octets in hex"),
        ));
    };
    let len = octets.len();
    if fits(len) {
        return Ok(());
    }
    Err(Problem::new(
        field,
        format!("the value has {len} octets; write {size}, as two hex digits each"),
    ))
}

impl KeyConfig {
    pub(super) fn validate(&self) -> Result<(), Problem> {
        // A key with a key file is validated once that file has been read.
        if self.unread.is_some() {
            return Ok(());
        }
        let mki_fits = self.mki.as_ref().is_none_or(|mki| mki.0.len() <= 128);
        require(mki_fits, "mki", "write at most 128 octets")?;
        if self.key.is_none() && self.rand.is_none() {
            check_secret("master_key", self.master_key.as_ref(), |len| len == 16, "16")?;
            check_secret("master_salt", self.master_salt.as_ref(), |len| len == 12, "12")?;
            let derived_only = "this setting applies only to a key given as `key` and `rand`; \
                remove the setting, or use `mki`";
            require(self.id.is_none(), "id", derived_only)?;
            require(self.cs_id.is_none(), "cs_id", derived_only)?;
            return require(self.user.is_none(), "user", derived_only);
        }
        let one_form = "give either `master_key` and `master_salt`, or `key`, `rand` and `id`";
        require(self.master_key.is_none(), "master_key", one_form)?;
        require(self.master_salt.is_none(), "master_salt", one_form)?;
        check_secret("key", self.key.as_ref(), |len| len == 16 || len == 32, "16 or 32")?;
        check_secret("rand", self.rand.as_ref(), |len| (16..=255).contains(&len), "16 to 255")?;
        let id = self
            .id_number()
            .ok_or_else(|| Problem::new("id", "write the key's ID, 4 octets in hex"))?;
        require(
            self.cs_id().is_some(),
            "cs_id",
            "this kind of key has no known CS-ID; set `cs_id` explicitly",
        )?;
        if let Some(user) = &self.user {
            require(
                id >> 28 == 0,
                "user",
                "only a GMK, whose ID starts with 0, has a user; remove it",
            )?;
            name("user", user)?;
        }
        Ok(())
    }
}

impl BearerConfig {
    pub(super) fn validate(&self) -> Result<(), Problem> {
        self.validate_activation()?;
        self.validate_announcement()?;
        name("area", &self.area)?;
        check_range("audio_m_line", self.audio_m_line, 1..=15)?;
        if !self.rtcp_mux {
            let remedy = "write 1 to 15; for floor control on the media port, set rtcp_mux = true";
            require((1..=15).contains(&self.floor_m_line), "floor_m_line", remedy)?;
            let remedy = "the value equals audio_m_line; give floor control an m-line of its own";
            require(self.floor_m_line != self.audio_m_line, "floor_m_line", remedy)?;
        }
        check_range("max_cid", self.max_cid, 0..=16383)?;
        check_range("late_entry_ms", self.late_entry_ms.unwrap_or(10), 10..=DAY_MS)?;
        check_range("loss_burst", self.loss_burst, 0..=100)?;
        check_range("mtu", self.mtu, 128..=9216)?;
        check_range("dscp", self.dscp, 0..=63)?;
        check_range("gbr_kbps", self.gbr_kbps.unwrap_or(1), 1..=100_000_000)?;
        self.validate_addresses()?;
        self.validate_subchannels()
    }

    fn validate_announcement(&self) -> Result<(), Problem> {
        let areas = &self.service_areas;
        let remedy = "list at most 256 service areas, each once";
        require(areas.len() <= 256 && all_differ(areas), "service_areas", remedy)?;
        check_range("arp", self.arp, 1..=15)?;
        check_range("payload_type", self.payload_type, 0..=127)?;
        // `codec` and `fmtp` each become part of one line of SDP.
        let is_line = |text: &str| {
            (1..=255).contains(&text.len())
                && text.bytes().all(|octet| (b' '..=b'~').contains(&octet))
        };
        let has_rate = self.codec.split('/').nth(1).is_some_and(|rate| rate.parse::<u32>().is_ok());
        require(
            is_line(&self.codec) && !self.codec.contains(' ') && has_rate,
            "codec",
            "write a name and a clock rate, such as \"AMR-WB/16000/1\" or \"PCMA/8000\"",
        )?;
        let remedy = "write one line of ASCII, such as \"octet-align=1\"";
        require(self.fmtp.as_deref().is_none_or(is_line), "fmtp", remedy)
    }

    fn validate_addresses(&self) -> Result<(), Problem> {
        let remedy =
            "its IP version differs from that of `source`; use one version inside the bearer";
        require(
            self.general_purpose.0.is_ipv4() == self.source.is_ipv4(),
            "general_purpose",
            remedy,
        )?;
        require(
            self.subchannel_address.is_ipv4() == self.source.is_ipv4(),
            "subchannel_address",
            remedy,
        )?;
        let Some(bmsc) = self.tunnel() else { return Ok(()) };
        require(!bmsc.ip().is_unspecified(), "bmsc", "write the BM-SC's own address")?;
        let has_same_version =
            self.outer_source.is_none_or(|source| source.is_ipv4() == bmsc.is_ipv4());
        require(
            has_same_version,
            "outer_source",
            "its IP version differs from that of `bmsc`; use one version",
        )
    }

    /// Refuses subchannel layouts in which a handset could not tell the streams apart.
    fn validate_subchannels(&self) -> Result<(), Problem> {
        let ports = self.subchannel_ports;
        let Endpoint(general_purpose) = self.general_purpose;
        require(
            general_purpose.ip() != self.subchannel_address
                || !(ports.first..=ports.last).contains(&general_purpose.port()),
            "subchannel_ports",
            "the range includes the port of the general purpose subchannel; \
             change either the range or `general_purpose`",
        )?;
        require(
            self.rtcp_mux || ports.first < ports.last,
            "subchannel_ports",
            "a conversation needs a media port and a floor port; widen the range or set rtcp_mux = true",
        )?;
        require(
            self.multiplex == Multiplex::None || self.floor_ssrc_field,
            "multiplex",
            "handsets tell multiplexed groups apart by the floor SSRC; set floor_ssrc_field = true",
        )?;
        require(
            self.multiplex != Multiplex::Floor || !self.rtcp_mux,
            "multiplex",
            "with rtcp_mux there is no floor port to share; write \"all\" or \"none\"",
        )
    }
}

impl CallConfig {
    /// Validates the call without its members' own fields. `live` is whether the call receives from real sockets.
    pub(super) fn validate(&self, live: bool) -> Result<(), Problem> {
        name("group", &self.group)?;
        at_most_entries("areas", self.areas.len(), limits::AREAS_OF_A_CALL)?;
        require(all_differ(&self.areas), "areas", "list each area once")?;
        self.areas.iter().try_for_each(|area| name("areas", area))?;
        at_most_entries("qci", self.qci.len(), 256)?;
        check_range("payload_kbps", self.payload_kbps, 1..=u16::MAX)?;
        check_range("packet_ms", self.packet_ms, 1..=1000)?;
        check_range("min_listeners", usize::from(self.min_listeners), 0..=limits::MEMBERS)?;
        if let Some(session_id) = &self.session_id {
            name("session_id", session_id)?;
        }
        check_range("unicast_dscp", self.unicast_dscp, 0..=63)?;
        require(
            self.floor_from.is_none() || self.floor_listen.is_some(),
            "floor_from",
            "this setting applies only to `floor_listen`; add `floor_listen` or remove `floor_from`",
        )?;
        for (field, address, _) in self.ports() {
            let has_sender =
                self.from.is_some() || (field == "floor_listen" && self.floor_from.is_some());
            if live && !has_sender && !address.ip().to_canonical().is_loopback() {
                let remedy = format!(
                    "`{field}` is not a loopback address; add `from` with the sender's address, or \"any\""
                );
                return Err(Problem::new("from", remedy));
            }
        }
        for (field, at) in self.sockets().filter(|(field, _)| field.starts_with("unicast")) {
            let overlaps = |(_, other): (_, SocketAddr)| {
                let is_wildcard = at.ip().is_unspecified() || other.ip().is_unspecified();
                other.port() == at.port() && other != at && is_wildcard
            };
            let remedy =
                "the call has this port on another address; use that address or another port";
            require(!self.sockets().any(overlaps), field, remedy)?;
        }
        if self.members.len() > limits::MEMBERS {
            return Err(Problem::new(
                "members",
                format!("a call has at most {} members", limits::MEMBERS),
            ));
        }
        Ok(())
    }

    pub(crate) fn validate_members(&self, members: &MembersToCheck) -> Result<(), Problem> {
        for (member_name, member) in members {
            self.check_one_member(member_name, member)
                .map_err(|problem| problem.within(&["members", member_name]))?;
        }
        Ok(())
    }

    fn check_one_member(&self, member_name: &str, member: &MemberConfig) -> Result<(), Problem> {
        name("", member_name)?;
        if let Some(user) = &member.user {
            name("user", user)?;
        }
        let Endpoint(media) = member.media;
        let Endpoint(floor) = member.floor.unwrap_or(member.media);
        let [media_source, floor_source] = self.unicast_sources();
        let remedy =
            "its IP version differs from that of the call's `unicast_from`; use one version";
        require(can_send(media_source, media), "media", remedy)?;
        require(can_send(floor_source, floor), "floor", remedy)?;
        let max_tmgis = limits::TMGIS_OF_A_MEMBER;
        at_most_entries("tmgis", member.tmgis.len(), max_tmgis)?;
        at_most_entries("suspended_tmgis", member.suspended_tmgis.len(), max_tmgis)?;
        let is_area_known = member.area.as_ref().is_none_or(|area| self.areas.contains(area));
        require(is_area_known, "area", "name one of the call's `areas`")?;
        let remedy =
            "this is the call's own port, so packets would loop; write the member's own address";
        require(!self.listens_at(media), "media", remedy)?;
        if member.floor.is_some() {
            require(!self.listens_at(floor), "floor", remedy)?;
        }
        Ok(())
    }
}

/// Whether a socket that is bound to `source` can send to the IP version of `to`. A socket on the IPv6 wildcard address
/// can send to both versions, and without a `source` mb2u chooses a suitable socket.
fn can_send(source: Option<SocketAddr>, to: SocketAddr) -> bool {
    let Some(source) = source else { return true };
    let is_ipv4 = |address: SocketAddr| address.ip().to_canonical().is_ipv4();
    source.ip() == Ipv6Addr::UNSPECIFIED || is_ipv4(source) == is_ipv4(to)
}
