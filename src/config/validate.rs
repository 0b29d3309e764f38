//! Validation of each table by itself, without regard to other objects.

use super::rules::MembersToCheck;
use super::values::{Compression, Endpoint, Multiplex, Secret, System};
use super::{
    ApiConfig, BearerConfig, CallConfig, ClusterConfig, KeyConfig, Mb2cConfig, Problem, Runtime,
    Timers, limits,
};
use std::fmt::Display;
use std::net::{Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

const DAY_MS: u32 = 86_400_000;

fn require(holds: bool, field: &str, remedy: &str) -> Result<(), Problem> {
    if holds { Ok(()) } else { Err(Problem::new(field, remedy)) }
}

fn within<T: PartialOrd + Display>(
    field: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Problem> {
    let remedy = || format!("{value} is out of range; write {} to {}", range.start(), range.end());
    if range.contains(&value) { Ok(()) } else { Err(Problem::new(field, remedy())) }
}

pub(super) fn name(field: &str, name: &str) -> Result<(), Problem> {
    let fits = (1..=limits::NAME_OCTETS).contains(&name.len());
    require(fits, field, "a name or a group ID must have 1 to 255 octets")
}

fn all_differ<T: PartialEq>(items: &[T]) -> bool {
    (0..items.len()).all(|at| !items[..at].contains(&items[at]))
}

impl Runtime {
    pub(super) fn validated(self) -> Result<Self, Problem> {
        within("workers", self.workers.unwrap_or(1), 1..=256)?;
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
        within("batch_us", self.batch_us, 0..=100_000)?;
        let outlasts_a_batch = self.stale_ms == 0 || self.stale_ms > self.batch_us / 1000;
        require(
            outlasts_a_batch,
            "stale_ms",
            "media may wait up to `batch_us` for batching; write a longer time than that, or 0",
        )?;
        let is_a_name = |name: &str| {
            (1..=15).contains(&name.len())
                && !name.contains(|letter: char| letter.is_whitespace() || "/:\0".contains(letter))
        };
        require(
            self.xdp_interface.as_deref().is_none_or(is_a_name),
            "xdp_interface",
            "write an interface's name as `ip link` shows it, of 1 to 15 octets",
        )?;
        Ok(self)
    }
}

impl ApiConfig {
    pub(super) fn validated(self) -> Result<Self, Problem> {
        let Some(Endpoint(address)) = self.listen else { return Ok(self) };
        let remedy = "this key is required with `listen`; name a file that holds the bearer token";
        require(self.token_file.is_some(), "token_file", remedy)?;
        let both = "TLS needs both `tls_cert` and `tls_key`; add this one";
        require(self.tls_cert.is_none() || self.tls_key.is_some(), "tls_key", both)?;
        require(self.tls_key.is_none() || self.tls_cert.is_some(), "tls_cert", both)?;
        require(
            self.tls_cert.is_some() || address.ip().to_canonical().is_loopback(),
            "listen",
            "on an address other than loopback, the token and the keys need TLS; add `tls_cert` and `tls_key`",
        )?;
        Ok(self)
    }
}

impl ClusterConfig {
    pub(super) fn validated(mut self) -> Result<Self, Problem> {
        require(
            (1..=16).contains(&self.etcd.len()),
            "etcd",
            "list the URLs of 1 to 16 etcd members",
        )?;
        for url in &mut self.etcd {
            url.truncate(url.trim_end_matches('/').len());
            let host = url.strip_prefix("http://").or(url.strip_prefix("https://"));
            let is_plain =
                |letter: char| letter.is_ascii_alphanumeric() || "-._:[]".contains(letter);
            let has_port = |host: &str| {
                host.rsplit_once(':').is_some_and(|(name, port)| {
                    !name.is_empty() && port.parse::<u16>().is_ok_and(|port| port > 0)
                })
            };
            let is_url = host.is_some_and(|host| host.chars().all(is_plain) && has_port(host));
            require(is_url, "etcd", "write each URL as http://HOST:PORT or https://HOST:PORT")?;
        }
        let is_word = (1..=63).contains(&self.name.len())
            && self
                .name
                .bytes()
                .all(|octet| octet.is_ascii_alphanumeric() || b"-._".contains(&octet));
        require(is_word, "name", "write 1 to 63 letters, digits, `-`, `.` and `_`")?;
        if let Some(instance) = &self.instance {
            name("instance", instance)?;
        }
        within("lease_s", self.lease_s, 1..=60)?;
        let with_tls = self.etcd.iter().filter(|url| url.starts_with("https")).count();
        require(
            [0, self.etcd.len()].contains(&with_tls),
            "etcd",
            "use https for all URLs or for none",
        )?;
        let has_files = self.ca_file.is_some() || self.cert_file.is_some();
        require(
            with_tls > 0 || !has_files,
            "etcd",
            "the certificates would go unused with http; write https URLs",
        )?;
        let remedy = "this key is required with https; name the file of the CA certificate that signed etcd's \
            certificate";
        require(with_tls == 0 || self.ca_file.is_some(), "ca_file", remedy)?;
        let both = "a client's certificate needs both `cert_file` and `key_file`; add this one";
        require(self.cert_file.is_none() || self.key_file.is_some(), "key_file", both)?;
        require(self.key_file.is_none() || self.cert_file.is_some(), "cert_file", both)?;
        Ok(self)
    }
}

impl Mb2cConfig {
    pub(super) fn validated(self) -> Result<Self, Problem> {
        require((1..=16).contains(&self.peer.len()), "peer", "list 1 to 16 peers")?;
        for (field, identity) in [
            ("origin_host", Some(&self.origin_host)),
            ("origin_realm", Some(&self.origin_realm)),
            ("destination_realm", self.destination_realm.as_ref()),
            ("destination_host", self.destination_host.as_ref()),
        ] {
            let is_domain = |name: &str| {
                (1..=255).contains(&name.len())
                    && name
                        .bytes()
                        .all(|octet| octet.is_ascii_alphanumeric() || b"-._".contains(&octet))
            };
            let remedy = "write a domain name in ASCII, with no port";
            require(identity.is_none_or(|name| is_domain(name)), field, remedy)?;
        }
        // RFC 3539 3.4.1 allows no watchdog interval below 6 seconds.
        within("watchdog_s", self.watchdog_s, 6..=3600)?;
        within("heartbeat_s", self.heartbeat_s, 1..=3600)?;
        within("timeout_s", self.timeout_s, 1..=60)?;
        Ok(self)
    }
}

impl Timers {
    pub(super) fn validated(self) -> Result<Self, Problem> {
        within("map_repeat_ms", self.map_repeat_ms, 10..=DAY_MS)?;
        within("silence_ms", self.silence_ms, 1..=DAY_MS)?;
        within("unmap_repeat_ms", self.unmap_repeat_ms, 1..=DAY_MS)?;
        within("floor_repeat_ms", self.floor_repeat_ms, 1..=DAY_MS)?;
        Ok(self)
    }
}

impl KeyConfig {
    pub(super) fn validate(&self) -> Result<(), Problem> {
        if self.unread.is_some() {
            return Ok(());
        }
        let sized =
            |field, secret: &Option<Secret>, fits: &dyn Fn(usize) -> bool, size: &str| match secret
                .as_ref()
                .map(|secret| secret.0.len())
            {
                None => Err(Problem::new(
                    field,
                    format!("this key is required; add {size} octets in hex"),
                )),
                Some(len) if fits(len) => Ok(()),
                Some(len) => {
                    Err(Problem::new(field, format!("the value has {len} octets; write {size}")))
                }
            };
        let mki_fits = self.mki.as_ref().is_none_or(|mki| mki.0.len() <= 128);
        require(mki_fits, "mki", "write at most 128 octets")?;
        if self.key.is_none() && self.rand.is_none() {
            sized("master_key", &self.master_key, &|len| len == 16, "16")?;
            sized("master_salt", &self.master_salt, &|len| len == 12, "12")?;
            let derived_only = "this field applies only to a key given as `key` and `rand`; remove it, or use `mki`";
            require(self.id.is_none(), "id", derived_only)?;
            require(self.cs_id.is_none(), "cs_id", derived_only)?;
            return require(self.user.is_none(), "user", derived_only);
        }
        let one_form = "give either `master_key` and `master_salt`, or `key`, `rand` and `id`";
        require(self.master_key.is_none(), "master_key", one_form)?;
        require(self.master_salt.is_none(), "master_salt", one_form)?;
        sized("key", &self.key, &|len| len == 16 || len == 32, "16 or 32")?;
        sized("rand", &self.rand, &|len| (16..=255).contains(&len), "16 to 255")?;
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
        if self.mb2c.is_some() { self.validate_request() } else { self.validate_activated() }?;
        self.validate_announcement()?;
        name("area", &self.area)?;
        within("audio_m_line", self.audio_m_line, 1..=15)?;
        if !self.rtcp_mux {
            let remedy = "write 1 to 15; for floor control on the media port, set rtcp_mux = true";
            require((1..=15).contains(&self.floor_m_line), "floor_m_line", remedy)?;
            let remedy = "the value equals audio_m_line; give floor control an m-line of its own";
            require(self.floor_m_line != self.audio_m_line, "floor_m_line", remedy)?;
        }
        within("max_cid", self.max_cid, 0..=16383)?;
        within("late_entry_ms", self.late_entry_ms.unwrap_or(10), 10..=DAY_MS)?;
        within("loss_burst", self.loss_burst, 0..=100)?;
        within("mtu", self.mtu, 128..=9216)?;
        within("dscp", self.dscp, 0..=63)?;
        within("gbr_kbps", self.gbr_kbps.unwrap_or(1), 1..=100_000_000)?;
        self.validate_addresses()?;
        self.validate_subchannels()
    }

    /// Validates a bearer that is activated by someone else, and so has no `mb2c`.
    fn validate_activated(&self) -> Result<(), Problem> {
        let required = "this key is required; add it, or set `mb2c` so that a BM-SC supplies it";
        require(self.tmgi.is_some(), "tmgi", required)?;
        require(self.bmsc.is_some(), "bmsc", required)?;
        match (self.system, self.tmgi().len()) {
            (System::Mbms, len) => require(matches!(len, 3 | 6), "tmgi", "write 3 or 6 octets"),
            (System::Mbs, len) => require((3..=32).contains(&len), "tmgi", "write 3 to 32 octets"),
        }
    }

    /// Validates a bearer that mb2u activates by MB2-C.
    fn validate_request(&self) -> Result<(), Problem> {
        let given = "with `mb2c` the BM-SC supplies this value; remove either this key or `mb2c`";
        require(self.tmgi.is_none(), "tmgi", given)?;
        require(self.bmsc.is_none(), "bmsc", given)?;
        let remedy =
            "5G has no MB2-C; create the session at the MB-SMF, and give `tmgi` and `bmsc`";
        require(self.system == System::Mbms, "mb2c", remedy)?;
        require(
            self.compression != Compression::Bmsc,
            "compression",
            "MB2-C cannot ask for ROHC profile 0x0101; write \"rohc\" or \"none\"",
        )?;
        let required = "this key is required with `mb2c`; add it";
        require(!self.service_areas.is_empty(), "service_areas", required)?;
        require(self.gbr_kbps.is_some(), "gbr_kbps", required)?;
        within("gbr_kbps", self.gbr_kbps.unwrap_or(1), 1..=u32::MAX / 1000)
    }

    fn validate_announcement(&self) -> Result<(), Problem> {
        let areas = &self.service_areas;
        let remedy = "list at most 256 service areas, each once";
        require(areas.len() <= 256 && all_differ(areas), "service_areas", remedy)?;
        within("arp", self.arp, 1..=15)?;
        within("payload_type", self.payload_type, 0..=127)?;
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
        let same =
            "its IP version differs from that of `source`; use one version inside the bearer";
        require(
            self.general_purpose.0.is_ipv4() == self.source.is_ipv4(),
            "general_purpose",
            same,
        )?;
        require(
            self.subchannel_address.is_ipv4() == self.source.is_ipv4(),
            "subchannel_address",
            same,
        )?;
        let Some(bmsc) = self.tunnel() else { return Ok(()) };
        require(!bmsc.ip().is_unspecified(), "bmsc", "write the BM-SC's own address")?;
        let same = self.outer_source.is_none_or(|source| source.is_ipv4() == bmsc.is_ipv4());
        require(same, "outer_source", "its IP version differs from that of `bmsc`; use one version")
    }

    /// Refuses subchannel layouts in which a handset could not tell the streams apart.
    fn validate_subchannels(&self) -> Result<(), Problem> {
        let (ports, general) = (self.subchannel_ports, self.general_purpose.0);
        require(
            general.ip() != self.subchannel_address
                || !(ports.first..=ports.last).contains(&general.port()),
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
    pub(super) fn validate(&self, live: bool) -> Result<(), Problem> {
        name("group", &self.group)?;
        within("areas", self.areas.len(), 0..=limits::AREAS_OF_A_CALL)?;
        require(all_differ(&self.areas), "areas", "list each area once")?;
        self.areas.iter().try_for_each(|area| name("areas", area))?;
        within("qci", self.qci.len(), 0..=256)?;
        within("payload_kbps", self.payload_kbps, 1..=u16::MAX)?;
        within("packet_ms", self.packet_ms, 1..=1000)?;
        within("unicast_dscp", self.unicast_dscp, 0..=63)?;
        let has_port = self.floor_from.is_none() || self.floor_listen.is_some();
        require(
            has_port,
            "floor_from",
            "this key applies only to `floor_listen`; add `floor_listen` or remove `floor_from`",
        )?;
        for (field, address, _) in self.ports() {
            let named =
                self.from.is_some() || (field == "floor_listen" && self.floor_from.is_some());
            if live && !named && !address.ip().to_canonical().is_loopback() {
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
        members.iter().try_for_each(|(member_name, member)| {
            let known = member.area.as_ref().is_none_or(|area| self.areas.contains(area));
            let loops = |to| self.listens_at(to);
            let looping =
                "this is the call's own port, so packets would loop; write the member's own address";
            let [media, floor] = self.unicast_sources();
            let reaches = |from: Option<SocketAddr>, to: Endpoint| {
                let is_ipv4 = |at: SocketAddr| at.ip().to_canonical().is_ipv4();
                from.is_none_or(|from| {
                    from.ip() == Ipv6Addr::UNSPECIFIED || is_ipv4(from) == is_ipv4(to.0)
                })
            };
            let same =
                "its IP version differs from that of the call's `unicast_from`; use one version";
            let tmgis = 0..=limits::TMGIS_OF_A_MEMBER;
            name("", member_name)
                .and(member.user.as_ref().map_or(Ok(()), |user| name("user", user)))
                .and(require(reaches(media, member.media), "media", same))
                .and(require(reaches(floor, member.floor.unwrap_or(member.media)), "floor", same))
                .and(within("tmgis", member.tmgis.len(), tmgis.clone()))
                .and(within("suspended_tmgis", member.suspended_tmgis.len(), tmgis))
                .and(require(known, "area", "name one of the call's areas"))
                .and(require(!loops(member.media.0), "media", looping))
                .and(require(!member.floor.is_some_and(|floor| loops(floor.0)), "floor", looping))
                .map_err(|problem| problem.within(&["members", member_name]))
        })
    }
}
