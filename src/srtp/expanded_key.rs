//! A session key in the form that AES-GCM works with.

use ring::aead::{AES_128_GCM, LessSafeKey, UnboundKey};
use std::ops::Deref;
use std::sync::LazyLock;

/// In a box, so that moving its owner leaves no copy behind.
pub(super) struct ExpandedKey(Box<LessSafeKey>);

fn expand(key: &[u8; 16]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_128_GCM, key).expect("16 octets are an AES-128 key"))
}

impl ExpandedKey {
    pub fn new(key: &[u8; 16]) -> Self {
        Self(Box::new(expand(key)))
    }

    #[inline]
    pub fn prefetch(&self) {
        // The box need not start on a cache line.
        crate::collections::prefetch(&*self.0, size_of::<LessSafeKey>().div_ceil(64) + 1);
    }
}

impl Deref for ExpandedKey {
    type Target = LessSafeKey;

    #[inline]
    fn deref(&self) -> &LessSafeKey {
        &self.0
    }
}

/// `ring` does not wipe a key, so one that is no secret is written over it.
impl Drop for ExpandedKey {
    fn drop(&mut self) {
        static BLANK: LazyLock<LessSafeKey> = LazyLock::new(|| expand(&[0; 16]));
        *self.0 = BLANK.clone();
        // Or the compiler would leave out a write to memory that is about to be freed.
        zeroize::optimization_barrier(&*self.0);
    }
}
