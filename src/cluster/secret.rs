//! The cluster's shared secret, which encrypts SRTP keys before they are stored in etcd.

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
        let remedy = "must hold 32 octets in hex; generate them with `openssl rand -hex 32`";
        key.map(|key| Self(LessSafeKey::new(key)))
            .ok_or_else(|| refuse(format!("{} {remedy}", file.display())))
    }

    #[cfg(test)]
    pub fn for_tests() -> Self {
        Self(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &[7; 32]).expect("it has 32 octets")))
    }

    /// Encrypts with AES-256-GCM, and returns the random nonce, the ciphertext and the tag. `etcd_key` is authenticated
    /// as associated data, so the value can be decrypted only under the same etcd key.
    pub fn seal(&self, etcd_key: &str, plaintext: &[u8]) -> Vec<u8> {
        let nonce = crate::srtp::random::octets::<NONCE_LEN>();
        let mut sealed = plaintext.to_vec();
        let tag = self.0.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(etcd_key),
            &mut sealed,
        );
        [&nonce, &sealed[..], tag.expect("a row is far below GCM's limit").as_ref()].concat()
    }

    /// Decrypts a value from [`Self::seal`]. Returns `None` if the value is damaged, or was sealed with another secret
    /// or under another etcd key.
    pub fn open(&self, etcd_key: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let mut plaintext = rest.to_vec();
        let len = self.0.open_in_place(nonce, Aad::from(etcd_key), &mut plaintext).ok()?.len();
        plaintext.truncate(len);
        Some(plaintext)
    }
}
