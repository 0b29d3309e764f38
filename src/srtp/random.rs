//! Numbers that no other process can guess or repeat.

pub(crate) fn octets<const N: usize>() -> [u8; N] {
    let mut octets = [0; N];
    // aws-lc would first gather CPU jitter for 50 ms, which is half of a restart.
    getrandom::fill(&mut octets).expect("Linux always gives random octets");
    octets
}
