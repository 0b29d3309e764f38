//! Seeded random bearer changes, mixed with kills of the client, restarts of the network, lost
//! messages and lost connections.

use super::simulation::{Direction, LIFETIME_S, Link, Loss, Simulation};
use crate::config::BearerRequest;
use std::collections::{BTreeMap, BTreeSet};

for_both_protocols!(after_random_faults_the_network_has_exactly_the_configured_bearers);

fn stop_losses(link: &mut impl Link) {
    link.set_loss(Direction::Inbound, Loss::default());
    link.set_loss(Direction::Outbound, Loss::default());
}

fn after_random_faults_the_network_has_exactly_the_configured_bearers<L: Link>() {
    for seed in 0..200 {
        let mut sim = Simulation::<L>::new();
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..60 {
            let name = ["a", "b", "c", "d"][random.usize(..4)];
            let rate = random.u32(1..3);
            let area = random.u16(1..3);
            let arp = random.u8(1..3);
            match random.u8(..15) {
                0..5 => sim.want(name, Some(BearerRequest { arp, ..L::request(rate, &[area]) })),
                5 => sim.want(name, None),
                6 => sim.kill_and_restart_client(),
                7 => sim.restart_network(),
                8 => {
                    sim.is_reachable = random.bool();
                    sim.close_connection();
                }
                9 => sim.link.set_loss(Direction::Inbound, Loss(Some(random.fork()))),
                10 => sim.link.set_loss(Direction::Outbound, Loss(Some(random.fork()))),
                11 => stop_losses(&mut sim.link),
                12 => L::inject_own_fault(&mut sim, &mut random),
                13 => {
                    sim.terminate_all();
                    sim.close_connection();
                }
                _ => sim.run_seconds(random.u64(..40)),
            }
            for _ in 0..random.u8(..8) {
                sim.tick();
            }
        }
        stop_losses(&mut sim.link);
        sim.is_reachable = true;
        for seconds in [100, LIFETIME_S.into()] {
            sim.run_seconds(seconds);
            let applied = &sim.sidecar.applied_grants;
            let granted = applied.iter().map(|(name, grant)| (name.clone(), grant.request.clone()));
            assert_eq!(BTreeMap::from_iter(granted), sim.wanted, "seed {seed}");
            let tunnels = BTreeSet::from_iter(applied.values().map(|grant| grant.address.tunnel));
            assert_eq!(tunnels, sim.user_plane.tunnels, "seed {seed}");
            assert!(L::has_granted_parameters(&sim), "seed {seed}");
            assert_eq!(sim.link.keeper().tmgis_held(), sim.wanted.len(), "seed {seed}");
            assert!(
                sim.sidecar.statuses.values().all(|status| status.problem.is_none()),
                "seed {seed}"
            );
        }
    }
}
