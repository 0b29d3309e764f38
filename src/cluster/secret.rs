//! The cluster's secret, under which keys leave the host.

use crate::config::{Problem, read_text};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use std::path::Path;
use zeroize::Zeroizing;

pub(super) struct Secret(LessSafeKey);

impl Secret {
    pub fn read(file: &Path) -> Result<Self, Problem> {
        let refuse = |why: String| Problem::new("secret_file", why);
        let text = Zeroizing::new(read_text(file).map_err(|error| refuse(error.to_string()))?);
        let mut octets = Zeroizing::new([0; 32]);
        let decoded = hex::decode_to_slice(text.trim(), &mut *octets).ok();
        let key = decoded.and_then(|()| UnboundKey::new(&AES_256_GCM, &*octets).ok());
        let remedy = "must hold 32 octets in hex; make them with `openssl rand -hex 32`";
        key.map(|key| Self(LessSafeKey::new(key)))
            .ok_or_else(|| refuse(format!("{} {remedy}", file.display())))
    }

    #[cfg(test)]
    pub fn for_tests() -> Self {
        Self(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &[7; 32]).expect("it has 32 octets")))
    }

    /// A random nonce, and AES-256-GCM. It opens only under the same `place`.
    pub fn seal(&self, place: &str, clear: &[u8]) -> Vec<u8> {
        let (nonce, mut sealed) = (crate::srtp::random::octets::<NONCE_LEN>(), clear.to_vec());
        let tag = self.0.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(place),
            &mut sealed,
        );
        [&nonce, &sealed[..], tag.expect("a row is far below GCM's limit").as_ref()].concat()
    }

    pub fn open(&self, place: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk()?;
        let (nonce, mut clear) = (Nonce::assume_unique_for_key(*nonce), rest.to_vec());
        let len = self.0.open_in_place(nonce, Aad::from(place), &mut clear).ok()?.len();
        clear.truncate(len);
        Some(clear)
    }
}
