//! Session key derivation (RFC 3711 4.3), and the AES-GCM transforms of RFC 7714. The caller
//! supplies each packet's index.
//!
//! As in `ring`, to *seal* is to encrypt and add the authentication tag, and to *open* is to check
//! the tag and decrypt.

use super::expanded_key::ExpandedKey;
use super::{Error, Key};
use crate::wire::{be32, octets};
use aes::Aes128Enc;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use ring::aead::{Aad, Nonce};
use zeroize::Zeroizing;

pub(super) const TAG_LEN: usize = 16;
/// The length of the SRTCP header, which is never encrypted.
pub(super) const RTCP_HEADER_LEN: usize = 8;
const RTP_SSRC_OFFSET: usize = 8;
pub(super) const RTCP_SSRC_OFFSET: usize = 4;
/// The E flag in the SRTCP trailer. The other 31 bits are the SRTCP index.
pub(super) const ENCRYPTED_FLAG: u32 = 1 << 31;

// The key derivation labels (RFC 3711 4.3).
const RTP_KEY_LABEL: u8 = 0;
const RTP_SALT_LABEL: u8 = 2;
const RTCP_KEY_LABEL: u8 = 3;
const RTCP_SALT_LABEL: u8 = 5;

/// An upper bound, in octets, on the stack space that is used to derive and expand a key.
const STACK_TO_WIPE: usize = 8192;

pub(super) struct Cipher {
    key: ExpandedKey,
    /// The session salt's first eight octets and last four, as native-endian words.
    salt: Zeroizing<(u64, u32)>,
}

impl Cipher {
    pub fn for_rtp(key: &Key) -> Self {
        Self::derived(key, RTP_KEY_LABEL, RTP_SALT_LABEL)
    }

    pub fn for_rtcp(key: &Key) -> Self {
        Self::derived(key, RTCP_KEY_LABEL, RTCP_SALT_LABEL)
    }

    /// Derives the session key and salt, and then wipes the stack. Otherwise a copy of the session
    /// key would stay on the stack. It could end up in the padding bytes of a later value, and move
    /// with that value to the heap, which is not wiped.
    fn derived(key: &Key, key_label: u8, salt_label: u8) -> Self {
        let cipher = Self::derived_on_stack(key, key_label, salt_label);
        zeroize::zeroize_stack::<STACK_TO_WIPE>();
        cipher
    }

    #[inline(never)]
    fn derived_on_stack(key: &Key, key_label: u8, salt_label: u8) -> Self {
        let value = |label| session_value(&key.master_key, &*key.master_salt, label);
        Self::new(&value(key_label), octets(&*value(salt_label), 0))
    }

    fn new(key: &[u8; 16], salt: [u8; 12]) -> Self {
        let salt = (u64::from_ne_bytes(octets(&salt, 0)), u32::from_ne_bytes(octets(&salt, 8)));
        Self { key: ExpandedKey::new(key), salt: salt.into() }
    }

    #[inline]
    pub fn prefetch(&self) {
        self.key.prefetch();
    }

    /// Builds the nonce. For both SRTP and SRTCP it is the SSRC followed by a 48-bit index, XORed
    /// with the salt (RFC 7714 8.1 and 9.1).
    #[inline]
    fn nonce(&self, ssrc: u32, index: u64) -> Nonce {
        let high = u64::from(ssrc) << 16 | index >> 32;
        let low = index as u32;
        let (salt_high, salt_low) = &*self.salt;
        let mut nonce = [0; 12];
        nonce[..8].copy_from_slice(&(high.to_be() ^ *salt_high).to_ne_bytes());
        nonce[8..].copy_from_slice(&(low.to_be() ^ *salt_low).to_ne_bytes());
        Nonce::assume_unique_for_key(nonce)
    }

    /// Encrypts the RTP packet at `out[start..]` and appends its tag.
    #[inline]
    pub fn seal_rtp(&self, index: u64, start: usize, header_len: usize, out: &mut Vec<u8>) {
        let (header, payload) = out[start..].split_at_mut(header_len);
        let tag = self.seal(self.nonce(be32(header, RTP_SSRC_OFFSET), index), header, payload);
        out.extend_from_slice(&tag);
    }

    /// Encrypts the RTCP packet at `out[start..]` and appends its tag, E flag and index.
    pub fn seal_rtcp(&self, index: u32, start: usize, out: &mut Vec<u8>) {
        let trailer = (ENCRYPTED_FLAG | index).to_be_bytes();
        let (header, payload) = out[start..].split_at_mut(RTCP_HEADER_LEN);
        let associated: [u8; 12] = rtcp_associated_data(header, trailer);
        let tag = self.seal(
            self.nonce(be32(header, RTCP_SSRC_OFFSET), index.into()),
            &associated,
            payload,
        );
        out.extend_from_slice(&tag);
        out.extend_from_slice(&trailer);
    }

    #[inline]
    fn seal(&self, nonce: Nonce, associated: &[u8], payload: &mut [u8]) -> [u8; TAG_LEN] {
        let tag = self.key.seal_in_place_separate_tag(nonce, Aad::from(associated), payload);
        octets(tag.expect("a packet is far below GCM's length limit").as_ref(), 0)
    }

    /// Authenticates and decrypts `sealed`, which ends with its tag, and appends the RTP packet to
    /// `out`.
    pub fn open_rtp(
        &self,
        index: u64,
        sealed: &[u8],
        header_len: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let nonce = self.nonce(be32(sealed, RTP_SSRC_OFFSET), index);
        self.open(nonce, &sealed[..header_len], sealed, header_len, out)
    }

    /// Authenticates and decrypts `sealed`, which ends with its tag, and appends the RTCP packet to
    /// `out`. `trailer` is the E flag and the SRTCP index.
    pub fn open_rtcp(&self, trailer: u32, sealed: &[u8], out: &mut Vec<u8>) -> Result<(), Error> {
        let nonce = self.nonce(be32(sealed, RTCP_SSRC_OFFSET), (trailer & !ENCRYPTED_FLAG).into());
        if trailer & ENCRYPTED_FLAG != 0 {
            let associated = rtcp_associated_data(sealed, trailer.to_be_bytes());
            return self.open(nonce, &associated, sealed, RTCP_HEADER_LEN, out);
        }
        // Authenticated but not encrypted (RFC 7714 9.3): the whole packet is associated data.
        let (packet, tag) = sealed.split_at(sealed.len() - TAG_LEN);
        let start = out.len();
        out.extend_from_slice(packet);
        out.extend_from_slice(&trailer.to_be_bytes());
        let mut tag: [u8; TAG_LEN] = octets(tag, 0);
        let authentic = self.key.open_in_place(nonce, Aad::from(&out[start..]), &mut tag).is_ok();
        if !authentic {
            out.truncate(start);
            return Err(Error::Authentication);
        }
        out.truncate(start + packet.len());
        Ok(())
    }

    /// Appends the decrypted packet, without its tag, to `out`. The first `header_len` octets of
    /// `sealed` are not encrypted. On failure, `out` is left as it was.
    fn open(
        &self,
        nonce: Nonce,
        associated: &[u8],
        sealed: &[u8],
        header_len: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let start = out.len();
        out.extend_from_slice(sealed);
        let encrypted = &mut out[start + header_len..];
        let authentic = self.key.open_in_place(nonce, Aad::from(associated), encrypted).is_ok();
        if !authentic {
            out.truncate(start);
            return Err(Error::Authentication);
        }
        out.truncate(out.len() - TAG_LEN);
        Ok(())
    }
}

fn rtcp_associated_data(packet: &[u8], trailer: [u8; 4]) -> [u8; 12] {
    std::array::from_fn(|at| {
        if at < RTCP_HEADER_LEN { packet[at] } else { trailer[at - RTCP_HEADER_LEN] }
    })
}

/// Returns the first block of the AES-CM key derivation function, at key derivation rate zero.
fn session_value(master_key: &[u8; 16], master_salt: &[u8], label: u8) -> Zeroizing<[u8; 16]> {
    let mut block = Zeroizing::new([0; 16]);
    block[..master_salt.len()].copy_from_slice(master_salt);
    block[7] ^= label;
    Aes128Enc::new(master_key.into()).encrypt_block((&mut *block).into());
    block
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::from_hex;

    const RTCP: &str = "81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61
        deadbeef deadbeef deadbeef deadbeef deadbeef";

    fn rfc_7714_cipher() -> Cipher {
        Cipher::new(&std::array::from_fn(|at| at as u8), *b"Quid pro quo")
    }

    #[test]
    fn rfc_3711_b_3_key_derivation() {
        let key = octets(&from_hex("E1F97A0D3E018BE0D64FA32C06DE4139"), 0);
        let salt = from_hex("0EC675AD498AFEEBB6960B3AABE6");
        assert_eq!(session_value(&key, &salt, 0)[..], from_hex("C61E7A93744F39EE10734AFE3FF7A087"));
        assert_eq!(session_value(&key, &salt, 2)[..14], from_hex("30CBBC08863D8C85D49DB34A9AE1"));
    }

    #[test]
    fn rfc_7714_16_1_srtp() {
        let header = from_hex("8040f17b 8041f8d3 5501a0b2");
        let clear = [&header[..], b"Gallia est omnis divisa in partes tres"].concat();
        let expected = from_hex(
            "8040f17b 8041f8d3 5501a0b2 f24de3a3 fb34de6c acba861c 9d7e4bca be633bd5 0d294e6f
             42a5f47a 51c7d19b 36de3adf 8833899d 7f27beb1 6a9152cf 765ee439 0cce",
        );
        let (mut sealed, mut opened) = (clear.clone(), Vec::new());
        rfc_7714_cipher().seal_rtp(0xf17b, 0, 12, &mut sealed);
        assert_eq!(sealed, expected);
        rfc_7714_cipher().open_rtp(0xf17b, &expected, 12, &mut opened).unwrap();
        assert_eq!(opened, clear);
    }

    #[test]
    fn rfc_7714_17_1_srtcp() {
        let expected = from_hex(
            "81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1
             730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4",
        );
        let (mut sealed, mut opened) = (from_hex(RTCP), Vec::new());
        rfc_7714_cipher().seal_rtcp(0x5d4, 0, &mut sealed);
        assert_eq!(sealed, expected);
        let sealed = &expected[..expected.len() - 4];
        rfc_7714_cipher().open_rtcp(0x8000_05d4, sealed, &mut opened).unwrap();
        assert_eq!(opened, from_hex(RTCP));
    }

    #[test]
    fn rfc_7714_17_3_srtcp_authenticated_but_not_encrypted() {
        let tagged = from_hex(&format!("{RTCP} 841dd968 3dd78ec9 2ae58790 125f62b3"));
        let mut opened = Vec::new();
        // The packet's SRTCP index is 0x5d4, so any other index must fail.
        let result = rfc_7714_cipher().open_rtcp(0x5d5, &tagged, &mut opened);
        assert_eq!((result, opened.len()), (Err(Error::Authentication), 0));
        rfc_7714_cipher().open_rtcp(0x5d4, &tagged, &mut opened).unwrap();
        assert_eq!(opened, from_hex(RTCP));
    }
}
