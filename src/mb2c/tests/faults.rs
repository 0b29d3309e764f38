//! Seeded random bearer changes, mixed with kills of the client, restarts of the BM-SC, lost
//! messages and lost connections.

use super::simulation::{LIFETIME_S, Simulation, request};
use crate::config::BearerRequest;
use crate::mb2c::diameter::Message;
use std::collections::{BTreeMap, BTreeSet};

/// Returns a filter that drops one message in four, at random.
fn lossy_filter(seed: u64) -> Box<dyn FnMut(Message) -> Option<Message>> {
    let mut random = fastrand::Rng::with_seed(seed);
    Box::new(move |message| (random.u8(..4) > 0).then_some(message))
}

#[test]
fn after_random_faults_the_bmsc_has_exactly_the_configured_bearers() {
    for seed in 0..200 {
        let mut sim = Simulation::new();
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..60 {
            let name = ["a", "b", "c", "d"][random.usize(..4)];
            let rate = random.u32(1..3);
            let area = random.u16(1..3);
            let arp = random.u8(1..3);
            match random.u8(..14) {
                0..5 => sim.want(name, Some(BearerRequest { arp, ..request(rate, &[area]) })),
                5 => sim.want(name, None),
                6 => sim.kill_and_restart_client(),
                7 => sim.restart_bmsc(),
                8 => {
                    sim.is_reachable = random.bool();
                    sim.close_connection();
                }
                9 => sim.inbound = lossy_filter(random.u64(..)),
                10 => sim.outbound = lossy_filter(random.u64(..)),
                11 => {
                    sim.inbound = Box::new(Some);
                    sim.outbound = Box::new(Some);
                }
                12 => {
                    sim.bmsc.terminate_all(&mut sim.user_plane);
                    sim.close_connection();
                }
                _ => sim.run_seconds(random.u64(..40)),
            }
            for _ in 0..random.u8(..8) {
                sim.tick();
            }
        }
        sim.inbound = Box::new(Some);
        sim.outbound = Box::new(Some);
        sim.is_reachable = true;
        for seconds in [100, LIFETIME_S.into()] {
            sim.run_seconds(seconds);
            let applied = &sim.sidecar.applied_grants;
            let granted = applied.iter().map(|(name, grant)| (name.clone(), grant.request.clone()));
            assert_eq!(BTreeMap::from_iter(granted), sim.wanted, "seed {seed}");
            let tunnels = BTreeSet::from_iter(applied.values().map(|grant| grant.tunnel));
            assert_eq!(tunnels, sim.user_plane.tunnels, "seed {seed}");
            assert_eq!(sim.client.tmgis_held(), sim.wanted.len(), "seed {seed}");
            assert!(
                sim.sidecar.statuses.values().all(|status| status.problem.is_none()),
                "seed {seed}"
            );
        }
    }
}
