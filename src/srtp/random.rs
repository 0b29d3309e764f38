//! Numbers that no other process can guess or repeat.

pub(crate) fn octets<const N: usize>() -> [u8; N] {
    crate::threads::when_simulated!(crate::threads::simulated::with_random(|random| {
        std::array::from_fn(|_| random.u8(..))
    }));
    let mut octets = [0; N];
    // aws-lc would first gather CPU jitter for 50 ms, which is half of a restart.
    getrandom::fill(&mut octets).expect("Linux always gives random octets");
    octets
}
