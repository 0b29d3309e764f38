//! The commands convert, listen, replay, bench and demo, and their HTML reports.

pub(crate) mod audio;
pub(crate) mod bench;
pub(crate) mod bmsc;
pub(crate) mod convert;
pub(crate) mod demo;
#[cfg(fuzzing)]
pub mod fuzzing;
pub(crate) mod listen;
pub(crate) mod mbsmf;
pub(crate) mod replay;
pub(crate) mod report;
pub(crate) mod user_plane;
mod voice;

pub(crate) use voice::Voice;

/// Generates a random key. Returns its `[keys.NAME]` table in TOML, and the key itself.
fn random_key(name: &str, mki: &[u8]) -> (String, crate::srtp::Key) {
    let key = crate::srtp::random::octets::<16>();
    let salt = crate::srtp::random::octets::<12>();
    let [key_hex, salt_hex, mki_hex] = [&key[..], &salt, mki].map(hex::encode);
    let table = format!(
        "[keys.{name}]\nmaster_key = \"{key_hex}\"\nmaster_salt = \"{salt_hex}\"\nmki = \"{mki_hex}\"\n"
    );
    (table, crate::srtp::Key::new(key, salt).with_mki(mki))
}

/// Returns a minimal `[bearers.NAME]` table in TOML, to which the caller may append settings.
fn bearer_table(name: &str, bmsc: std::net::SocketAddr) -> String {
    format!("[bearers.{name}]\nbmsc = \"{bmsc}\"{}", crate::config::SIMPLEST_BEARER)
}

const LOOPBACK: std::net::SocketAddr =
    std::net::SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 0);
