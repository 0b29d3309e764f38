//! Validates the `[cluster]` table.

use super::{check_range, name, require};
use crate::config::{ClusterConfig, Problem};

/// Whether `text` is a host name or an IP address, followed by a port, as in a URL.
fn is_host_and_port(text: &str) -> bool {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-._:[]".contains(letter);
    let Some((host, port)) = text.rsplit_once(':') else { return false };
    text.chars().all(is_plain) && !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port > 0)
}

fn is_http_url(url: &str) -> bool {
    let Some(rest) = url.strip_prefix("http://") else { return false };
    let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
    let lacks_port = !host.contains(':') || host.ends_with(']');
    let is_host =
        if lacks_port { is_host_and_port(&format!("{host}:80")) } else { is_host_and_port(host) };
    is_host && path.bytes().all(|octet| octet.is_ascii_graphic() && !b"\"<>`".contains(&octet))
}

impl ClusterConfig {
    pub(in crate::config) fn validated(mut self) -> Result<Self, Problem> {
        require(
            (1..=16).contains(&self.etcd.len()),
            "etcd",
            "list the URLs of 1 to 16 etcd members",
        )?;
        for url in &mut self.etcd {
            url.truncate(url.trim_end_matches('/').len());
            let host = url.strip_prefix("http://").or(url.strip_prefix("https://"));
            let is_url = host.is_some_and(is_host_and_port);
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
        check_range("lease_s", self.lease_s, 1..=60)?;
        let https_urls = self.etcd.iter().filter(|url| url.starts_with("https")).count();
        require(
            [0, self.etcd.len()].contains(&https_urls),
            "etcd",
            "use https for all URLs or for none",
        )?;
        let has_certificates = self.ca_file.is_some() || self.cert_file.is_some();
        require(
            https_urls > 0 || !has_certificates,
            "etcd",
            "the certificates would go unused with http; write https URLs",
        )?;
        let remedy = "this setting is required with https; name the file of the CA certificate that signed etcd's \
            certificate";
        require(https_urls == 0 || self.ca_file.is_some(), "ca_file", remedy)?;
        let both = "a client's certificate needs both `cert_file` and `key_file`; add this one";
        require(self.cert_file.is_none() || self.key_file.is_some(), "key_file", both)?;
        require(self.key_file.is_none() || self.cert_file.is_some(), "cert_file", both)?;
        let both = "etcd's authentication needs both `user` and `password_file`; add this one";
        require(self.user.is_none() || self.password_file.is_some(), "password_file", both)?;
        require(self.password_file.is_none() || self.user.is_some(), "user", both)?;
        if let Some(user) = &self.user {
            name("user", user)?;
        }
        self.validate_steering()?;
        Ok(self)
    }

    /// Validates the settings that decide which instance is active, and send the traffic there.
    fn validate_steering(&self) -> Result<(), Problem> {
        require(
            self.health_url.as_deref().is_none_or(is_http_url),
            "health_url",
            "write an http URL without a user, such as \"http://127.0.0.1:8080/health\"",
        )?;
        if let Some(words) = &self.on_role_change {
            let is_program = |program: &String| {
                !program.is_empty() && (program.starts_with('/') || !program.contains('/'))
            };
            require(
                words.first().is_some_and(is_program)
                    && words.iter().all(|word| !word.contains('\0')),
                "on_role_change",
                "list the program's absolute path or its name on PATH, and then its arguments, such as \
                 [\"/etc/mb2u/move-address\", \"192.0.2.9/24\", \"eth0\"]",
            )?;
        }
        check_range("role_change_timeout_s", self.role_change_timeout_s, 1..=600)?;
        let is_dns_label = |name: &str| {
            let is_allowed =
                |octet: u8| octet.is_ascii_lowercase() || octet.is_ascii_digit() || octet == b'-';
            (1..=63).contains(&name.len()) && name.bytes().all(is_allowed)
        };
        require(
            self.kubernetes_service.as_deref().is_none_or(is_dns_label),
            "kubernetes_service",
            "write the name of a Service in the pod's own namespace, of 1 to 63 lower-case letters, digits and `-`",
        )
    }
}
