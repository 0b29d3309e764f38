//! Simulated packet loss.

/// Simulates bursts of packet loss. Bursts start at random, with at least one received packet
/// between them.
#[derive(Clone)]
pub(crate) struct BurstLoss {
    /// The probability per packet that a burst starts, while no burst is in progress.
    start_chance: f64,
    /// The number of packets that each burst loses.
    burst_len: u32,
    random: fastrand::Rng,
    /// The number of packets left to lose in this burst, plus one for the received packet that must
    /// follow.
    remaining: u32,
}

impl BurstLoss {
    /// Loses the fraction `share` of all packets in bursts of `burst` packets, or as close to that
    /// fraction as separate bursts allow.
    pub fn new(share: f64, burst: u32, seed: u64) -> Self {
        // The mean number of received packets between bursts. It is infinite if `share` is zero.
        let mean_gap = f64::from(burst) * (1.0 - share) / share;
        if mean_gap < 1.0 {
            let max_percent = 100.0 * f64::from(burst) / f64::from(burst + 1);
            tracing::warn!(
                "separate bursts of {burst} packets can lose at most {max_percent:.0}% of all packets; raise --burst or lower --loss"
            );
        }
        Self {
            start_chance: 1.0 / mean_gap,
            burst_len: burst,
            random: fastrand::Rng::with_seed(seed),
            remaining: 0,
        }
    }

    pub(super) fn loses_any(&self) -> bool {
        self.start_chance > 0.0
    }

    /// Advances by one packet, and returns whether that packet is lost.
    pub(super) fn draw_loss(&mut self) -> bool {
        if self.remaining == 0 && self.random.f64() < self.start_chance {
            self.remaining = self.burst_len + 1;
        }
        self.remaining = self.remaining.saturating_sub(1);
        self.remaining > 0
    }
}
