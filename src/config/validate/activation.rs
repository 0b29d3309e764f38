//! Validation of the `[mb2c]` and `[mbsmf]` tables, and of the settings that say who activates a bearer.

use super::{all_differ, check_range, name, require};
use crate::config::{
    BearerConfig, Compression, LinkConfig, Mb2cConfig, MbsMode, MbsmfConfig, Problem, Protocol,
    System,
};

impl LinkConfig {
    pub(in crate::config) fn validate(&self) -> Result<(), Problem> {
        match self {
            Self::Mb2c(table) => table.validate(),
            Self::Mbsmf(table) => table.validate(),
        }
    }
}

impl Mb2cConfig {
    fn validate(&self) -> Result<(), Problem> {
        require((1..=16).contains(&self.peer.len()), "peer", "list 1 to 16 peers")?;
        if let Some(local) = self.local_address {
            require(!local.0.ip().is_multicast(), "local_address", "write a unicast address")?;
            let mut peers = self.peer.iter().filter_map(|peer| peer.known_address());
            require(
                peers.all(|peer| peer.is_ipv4() == local.0.is_ipv4()),
                "local_address",
                "write an address of the same IP version as every `peer`",
            )?;
        }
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
        check_range("watchdog_s", self.watchdog_s, 6..=3600)?;
        check_range("heartbeat_s", self.heartbeat_s, 1..=3600)?;
        check_range("timeout_s", self.timeout_s, 1..=60)
    }
}

impl MbsmfConfig {
    fn validate(&self) -> Result<(), Problem> {
        let urls = Vec::from_iter(self.url.iter().map(|url| url.text()));
        let is_valid = (1..=16).contains(&urls.len()) && all_differ(&urls);
        require(is_valid, "url", "list 1 to 16 URLs, each once")?;
        if let Some(af_id) = &self.af_id {
            name("af_id", af_id)?;
        }
        if self.url.iter().any(|url| url.is_https) {
            let remedy = "an https URL needs the certificate of its CA; add this setting";
            require(self.ca_file.is_some(), "ca_file", remedy)?;
        } else {
            let remedy = "this setting needs an https `url`; remove it, or change the URL";
            require(self.ca_file.is_none(), "ca_file", remedy)?;
            require(self.cert_file.is_none(), "cert_file", remedy)?;
        }
        let remedy = "give both `cert_file` and `key_file`, or neither";
        require(self.cert_file.is_some() == self.key_file.is_some(), "key_file", remedy)?;
        self.validate_notifications()?;
        check_range("heartbeat_s", self.heartbeat_s, 1..=3600)?;
        check_range("timeout_s", self.timeout_s, 1..=60)
    }

    fn validate_notifications(&self) -> Result<(), Problem> {
        let has_certificate = self.notify_cert_file.is_some();
        let remedy = "give both `notify_cert_file` and `notify_key_file`, or neither";
        require(has_certificate == self.notify_key_file.is_some(), "notify_key_file", remedy)?;
        let Some(listen) = self.notify_listen else {
            let remedy = "this setting needs `notify_listen`; add that, or remove this one";
            require(self.notify_url.is_none(), "notify_url", remedy)?;
            return require(!has_certificate, "notify_cert_file", remedy);
        };
        require(!listen.0.ip().is_multicast(), "notify_listen", "write a unicast address")?;
        require(
            !listen.0.ip().is_unspecified() || self.notify_url.is_some(),
            "notify_listen",
            "the MB-SMF cannot send to a wildcard address; write an address of this host, or add `notify_url`",
        )
    }
}

impl BearerConfig {
    pub(super) fn validate_activation(&self) -> Result<(), Problem> {
        let remedy = "give either `mb2c` for LTE or `mbsmf` for 5G, but not both";
        require(self.mb2c.is_none() || self.mbsmf.is_none(), "mbsmf", remedy)?;
        match self.link() {
            None => self.validate_fixed_tunnel()?,
            Some(link) => self.validate_request(link.protocol)?,
        }
        if self.mbsmf.is_none() {
            let remedy = "this setting needs `mbsmf`; remove it, or use `service_areas`";
            require(self.tracking_areas.is_empty(), "tracking_areas", remedy)?;
            require(self.cells.is_empty(), "cells", remedy)?;
        }
        require(
            self.mbs_mode == MbsMode::Broadcast || self.system == System::Mbs,
            "mbs_mode",
            "only 5G has a multicast mode; remove this setting, or set system = \"mbs\"",
        )
    }

    /// Validates a bearer that is activated by someone else.
    fn validate_fixed_tunnel(&self) -> Result<(), Problem> {
        let (required, is_valid_length, remedy) = match (self.system, self.tmgi().len()) {
            (System::Mbms, len) => (
                "this setting is required; add it, or set `mb2c` so that a BM-SC supplies it",
                matches!(len, 3 | 6),
                "write 3 or 6 octets, as 6 or 12 hex digits",
            ),
            (System::Mbs, len) => (
                "this setting is required; add it, or set `mbsmf` so that an MB-SMF supplies it",
                (3..=32).contains(&len),
                "write 3 to 32 octets, as 6 to 64 hex digits",
            ),
        };
        require(self.tmgi.is_some(), "tmgi", required)?;
        require(self.bmsc.is_some(), "bmsc", required)?;
        require(is_valid_length, "tmgi", remedy)
    }

    /// Validates a bearer that mb2u activates itself.
    fn validate_request(&self, protocol: Protocol) -> Result<(), Problem> {
        let key = protocol.key();
        let given = format!(
            "with `{key}` the {} supplies this value; remove either this setting or `{key}`",
            protocol.node()
        );
        require(self.tmgi.is_none(), "tmgi", &given)?;
        require(self.bmsc.is_none(), "bmsc", &given)?;
        match protocol {
            Protocol::Mb2c => self.validate_mb2c_request()?,
            Protocol::Mbsmf => self.validate_mbsmf_request()?,
        }
        let required = format!("this setting is required with `{key}`; add it");
        require(self.gbr_kbps.is_some(), "gbr_kbps", &required)
    }

    fn validate_mb2c_request(&self) -> Result<(), Problem> {
        let remedy = "5G has no MB2-C; use `mbsmf` instead, or give `tmgi` and `bmsc`";
        require(self.system == System::Mbms, "mb2c", remedy)?;
        require(
            self.compression != Compression::Bmsc,
            "compression",
            "MB2-C cannot ask for ROHC profile 0x0101; write \"rohc\" or \"none\"",
        )?;
        let required = "this setting is required with `mb2c`; add it";
        require(!self.service_areas.is_empty(), "service_areas", required)?;
        // MB2-C carries the rate in bit/s, as a 32-bit number.
        check_range("gbr_kbps", self.gbr_kbps.unwrap_or(1), 1..=u32::MAX / 1000)
    }

    fn validate_mbsmf_request(&self) -> Result<(), Problem> {
        let remedy =
            "an MB-SMF creates only 5G sessions; set system = \"mbs\", or use `mb2c` for LTE";
        require(self.system == System::Mbs, "mbsmf", remedy)?;
        require(
            self.compression != Compression::Bmsc,
            "compression",
            "an MB-SMF cannot be asked to apply ROHC; write \"rohc\" or \"none\"",
        )?;
        let Self { tracking_areas, cells, .. } = self;
        require(
            !tracking_areas.is_empty() || !cells.is_empty(),
            "tracking_areas",
            "with `mbsmf` the session needs an area; add `tracking_areas`, `cells` or both",
        )?;
        let is_valid = tracking_areas.len() <= 256 && all_differ(tracking_areas);
        require(is_valid, "tracking_areas", "list at most 256 tracking areas, each once")?;
        let is_valid = cells.len() <= 1024 && all_differ(cells);
        require(is_valid, "cells", "list at most 1024 cells, each once")
    }
}
