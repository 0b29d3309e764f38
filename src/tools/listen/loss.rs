//! Made-up losses.

/// Bursts of losses, which start at random and never touch each other.
#[derive(Clone)]
pub(crate) struct BurstLoss {
    start_chance: f64,
    burst: u32,
    random: fastrand::Rng,
    /// Packets still to lose, and one more to let through.
    left: u32,
}

impl BurstLoss {
    /// `share` of all packets, as nearly as separate bursts allow.
    pub fn new(share: f64, burst: u32, seed: u64) -> Self {
        let gap = f64::from(burst) * (1.0 - share) / share;
        if gap < 1.0 {
            let most = 100.0 * f64::from(burst) / f64::from(burst + 1);
            tracing::warn!("bursts of {burst} lose at most {most:.0}%; raise --burst");
        }
        Self { start_chance: 1.0 / gap, burst, random: fastrand::Rng::with_seed(seed), left: 0 }
    }

    pub(super) fn loses_any(&self) -> bool {
        self.start_chance > 0.0
    }

    pub(super) fn takes_next(&mut self) -> bool {
        if self.left == 0 && self.random.f64() < self.start_chance {
            self.left = self.burst + 1;
        }
        self.left = self.left.saturating_sub(1);
        self.left > 0
    }
}
