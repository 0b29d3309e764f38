//! Cryptographically secure random numbers from the operating system.

pub(crate) fn octets<const N: usize>() -> [u8; N] {
    crate::threads::when_simulated!(crate::threads::simulated::with_random(|random| {
        std::array::from_fn(|_| random.u8(..))
    }));
    let mut octets = [0; N];
    // This avoids aws-lc, whose generator first gathers CPU jitter for 50 ms. That is half of the
    // time that a restart takes.
    getrandom::fill(&mut octets).expect("Linux always returns random octets");
    octets
}
