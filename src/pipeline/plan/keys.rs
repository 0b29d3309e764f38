//! Converts a key's configuration into an SRTP key.

use crate::config::{KeyConfig, RocMode};
use crate::srtp::{self, Key, Roc};
use crate::wire::octets;

/// Returns the SRTP key for `config`, which must have been validated. A distributed key such as a
/// GMK is first turned into a master key and salt (TS 24.380 clause 13.2).
pub(crate) fn srtp_key(config: &KeyConfig) -> Key {
    let key = match (config, config.id_number(), config.cs_id()) {
        (KeyConfig { key: Some(key), rand: Some(rand), user, .. }, Some(id), Some(cs_id)) => {
            let guk_id = user.as_ref().map(|user| srtp::guk_id(&key.0, id, user));
            // The MKI is the key ID, followed by the GUK-ID if the key is bound to a user.
            let mki: Vec<u8> = [id].into_iter().chain(guk_id).flat_map(u32::to_be_bytes).collect();
            Key::derive(&key.0, &rand.0, guk_id.unwrap_or(id), cs_id).with_mki(&mki)
        }
        (KeyConfig { master_key: Some(key), master_salt: Some(salt), .. }, ..) => {
            Key::new(octets(&key.0, 0), octets(&salt.0, 0))
        }
        _ => unreachable!("a validated key is either a distributed key or a master key and salt"),
    };
    let roc = if config.roc == RocMode::Carried { Roc::Carried } else { Roc::Implied };
    let key = key.with_roc(roc);
    match &config.mki {
        Some(mki) => key.with_mki(&mki.0),
        None => key,
    }
}
