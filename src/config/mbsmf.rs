//! An `[mbsmf]` table: the HTTP/2 connections to an MB-SMF or a NEF.

use super::model::number;
use super::settings::one_or_more;
use super::values::{Endpoint, Host, Name, read_from_text, text_value};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::borrow::Cow;
use std::fmt::{self, Display};
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;
use zeroize::Zeroizing;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct MbsmfConfig {
    #[serde(deserialize_with = "one_or_more")]
    pub url: Vec<Url>,
    /// With this, the peer is a NEF.
    pub af_id: Option<Name>,
    pub token_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    // The stored copy of the table serves only to release sessions, so it leaves out the notifications.
    #[serde(skip_serializing)]
    pub notify_listen: Option<Endpoint>,
    #[serde(skip_serializing)]
    pub notify_url: Option<Url>,
    #[serde(skip_serializing)]
    pub notify_cert_file: Option<PathBuf>,
    #[serde(skip_serializing)]
    pub notify_key_file: Option<PathBuf>,
    #[serde(default = "number::<30>")]
    pub heartbeat_s: u16,
    #[serde(default = "number::<5>")]
    pub timeout_s: u16,
}

impl MbsmfConfig {
    pub(super) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let Self { token_file, ca_file, cert_file, key_file, .. } = self;
        let for_notifications = [&mut self.notify_cert_file, &mut self.notify_key_file];
        [token_file, ca_file, cert_file, key_file].into_iter().chain(for_notifications).flatten()
    }

    /// Returns the URL to which the peer should send notifications, or `None` if mb2u does not subscribe.
    pub fn notification_url(&self) -> Option<Name> {
        let listen = self.notify_listen?;
        let scheme = if self.notify_cert_file.is_some() { "https" } else { "http" };
        let configured = self.notify_url.as_ref().map(|url| url.text().clone());
        configured.or_else(|| Some(format!("{scheme}://{listen}/mbs-events").into()))
    }
}

/// An `http` or `https` URL without credentials, a query or a fragment. It is normalized: the scheme and the host are
/// in lower case, and there is no default port and no final slash.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Url {
    text: Name,
    pub is_https: bool,
    /// The host name or the IP address, without brackets.
    pub host_name: Name,
    pub host: Host,
    /// Where the path starts in `text`.
    path_start: usize,
}

impl Url {
    pub fn text(&self) -> &Name {
        &self.text
    }

    /// The scheme, the host and the port.
    pub fn origin(&self) -> &str {
        &self.text[..self.path_start]
    }

    /// The path, which is empty or starts with a slash.
    pub fn path(&self) -> &str {
        &self.text[self.path_start..]
    }

    /// Whether `text` has only the characters that RFC 3986 3.3 allows in a path.
    pub(crate) fn is_valid_path(text: &str) -> bool {
        consists_of(text, "/-._~%!$&'()*+,;=:@")
    }

    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        let scheme = scheme.to_ascii_lowercase();
        let default_port = match &*scheme {
            "http" => 80,
            "https" => 443,
            _ => return None,
        };
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, port.parse::<u16>().ok()?),
            _ => (authority, default_port),
        };
        let host = match host.strip_prefix('[') {
            Some(address) => format!("[{}]", address.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?),
            None if consists_of(host, "-._") => host.to_ascii_lowercase(),
            None => return None,
        };
        if !Self::is_valid_path(path) {
            return None;
        }
        let port_suffix = if port == default_port { String::new() } else { format!(":{port}") };
        let origin = format!("{scheme}://{host}{port_suffix}");
        Some(Self {
            text: format!("{origin}{}", path.trim_end_matches('/')).into(),
            is_https: scheme == "https",
            host_name: host.trim_matches(['[', ']']).into(),
            host: format!("{host}:{port}").parse().ok()?,
            path_start: origin.len(),
        })
    }
}

/// Whether `text` has only ASCII letters, digits and the characters in `symbols`.
fn consists_of(text: &str, symbols: &str) -> bool {
    text.chars().all(|letter| letter.is_ascii_alphanumeric() || symbols.contains(letter))
}

impl FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).filter(|url| url.text.len() <= 2048).ok_or(
            "write a URL such as \"http://192.0.2.1:7777\" or \"https://nef.example.org/api\", without a user or a \
             query",
        )
    }
}

impl Display for Url {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.text)
    }
}

text_value!(Url, { "type": "string", "examples": ["http://192.0.2.1:7777"] });

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_normalized() {
        for (text, origin, path, host) in [
            ("HTTP://Smf.Example.org:80/", "http://smf.example.org", "", "smf.example.org:80"),
            ("https://nef/API/", "https://nef", "/API", "nef:443"),
            ("http://[2001:DB8:0::1]", "http://[2001:db8::1]", "", "[2001:db8::1]:80"),
            ("https://[::1]:80/a/b", "https://[::1]:80", "/a/b", "[::1]:80"),
        ] {
            let url: Url = text.parse().unwrap();
            assert_eq!([url.origin(), url.path(), &url.host.to_string()], [origin, path, host]);
        }
    }

    #[test]
    fn anything_but_a_plain_http_url_is_refused() {
        for text in [
            "127.0.0.1:7777",
            "ftp://host",
            "http://",
            "http://host:0",
            "http://host:99999",
            "http://user:password@host",
            "http://host/a?b",
            "http://host/a b",
            "http://::1",
        ] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
