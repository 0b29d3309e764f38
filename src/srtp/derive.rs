//! Derivation of the SRTP master key and salt from a key that TS 33.180 distributes (MIKEY,
//! RFC 3830 4.1).

use ring::hmac;

const MASTER_KEY_CONSTANT: u32 = 0x2ad0_1c64;
const MASTER_SALT_CONSTANT: u32 = 0x39a2_c14b;
/// The function code (FC) for deriving the user salt.
const USER_SALT: u8 = 0x50;

fn hmac<const N: usize>(key: &[u8], parts: &[&[u8]]) -> [u8; N] {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, key));
    for part in parts {
        context.update(part);
    }
    crate::wire::octets(context.sign().as_ref(), 0)
}

/// Returns the master key and the master salt.
pub(super) fn master_values(
    key: &[u8],
    rand: &[u8],
    csb_id: u32,
    cs_id: u8,
) -> ([u8; 16], [u8; 12]) {
    fn prf<const N: usize>(key: &[u8], label: &[u8]) -> [u8; N] {
        hmac(key, &[&hmac::<32>(key, &[label]), label])
    }
    let label = |constant: u32| {
        [&constant.to_be_bytes()[..], &[cs_id], &csb_id.to_be_bytes(), rand].concat()
    };
    (prf(key, &label(MASTER_KEY_CONSTANT)), prf(key, &label(MASTER_SALT_CONSTANT)))
}

/// Returns the GUK-ID, which identifies a GMK in the packets that one user sends.
pub(crate) fn guk_id(gmk: &[u8], gmk_id: u32, user: &str) -> u32 {
    let salt: [u8; 32] =
        hmac(gmk, &[&[USER_SALT], user.as_bytes(), &(user.len() as u16).to_be_bytes()]);
    gmk_id ^ (crate::wire::be32(&salt, 28) & 0x0fff_ffff)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::from_hex;

    /// Test values of Streamwide's MIKEY-SAKKE library and of OpenMCX: each is the key K, followed
    /// by RAND.
    const STREAMWIDE: &str = "fcfe65cd967c58d260b603ccb9a887a9 6819e679461120e10ac458cce67b8024";
    const OPENMCX: &str = "000102030405060708090a0b0c0d0e0f 101112131415161718191a1b1c1d1e1f";

    #[test]
    fn master_values_match_other_implementations() {
        for (inputs, csb_id, cs_id, expected) in [
            (
                STREAMWIDE,
                0x01c8_de7b,
                4,
                "64837d2b4d69a266e4489d3807353ad9 8b2f081ce8e8bdab1f8d9eb8",
            ),
            (
                STREAMWIDE,
                0x0abe_69d0,
                4,
                "de81b70c4ae0ff3f79364df586c2e0ce 750ea7422b4d5a8ff475c6d5",
            ),
            (OPENMCX, 0x0123_4567, 4, "18a5a1722f04f99ff70fe6dd335e4d25 3aedc785703ef6cc1a852fb1"),
            (OPENMCX, 0x2000_0001, 6, "cc8b19f831d29ca809e4571918e91efa 043ac01787e3e6661a0a63b4"),
        ] {
            let inputs = from_hex(inputs);
            let (key, salt) = master_values(&inputs[..16], &inputs[16..], csb_id, cs_id);
            assert_eq!([&key[..], &salt].concat(), from_hex(expected));
        }
    }

    #[test]
    fn guk_id_matches_streamwide() {
        let gmk = &from_hex(STREAMWIDE)[..16];
        assert_eq!(guk_id(gmk, 0x09bf_9d37, "sip:p25user01@etherstack.com"), 0x01c8_de7b);
    }
}
