//! An expanded AES-GCM session key that is wiped when it is dropped.

use ring::aead::{AES_128_GCM, LessSafeKey, UnboundKey};
use std::ops::Deref;
use std::sync::LazyLock;

/// The key is boxed, so that moving its owner leaves no copy in memory.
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
        // One extra cache line is needed, because the box may start in the middle of a line.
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

/// `ring` does not wipe its keys, so this overwrites the key with an all-zero one.
impl Drop for ExpandedKey {
    fn drop(&mut self) {
        static BLANK: LazyLock<LessSafeKey> = LazyLock::new(|| expand(&[0; 16]));
        *self.0 = BLANK.clone();
        // Without the barrier, the compiler would remove a write to memory that is about to be
        // freed.
        zeroize::optimization_barrier(&*self.0);
    }
}
