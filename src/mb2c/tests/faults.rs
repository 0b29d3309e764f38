//! Seeded random bearer changes, mixed with kills, restarts, lost messages and lost connections.

use super::world::{LIFETIME_S, World, request};
use crate::config::BearerRequest;
use crate::mb2c::diameter::Message;
use std::collections::{BTreeMap, BTreeSet};

fn lose_some(seed: u64) -> Box<dyn FnMut(Message) -> Option<Message>> {
    let mut random = fastrand::Rng::with_seed(seed);
    Box::new(move |message| (random.u8(..4) > 0).then_some(message))
}

#[test]
fn once_the_faults_stop_the_bmsc_has_what_is_wanted_and_no_more() {
    for seed in 0..200 {
        let mut world = World::new();
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..60 {
            let name = ["a", "b", "c", "d"][random.usize(..4)];
            let rate = random.u32(1..3);
            let area = random.u16(1..3);
            let arp = random.u8(1..3);
            match random.u8(..14) {
                0..5 => world.want(name, Some(BearerRequest { arp, ..request(rate, &[area]) })),
                5 => world.want(name, None),
                6 => world.kill_client(),
                7 => world.restart_bmsc(),
                8 => {
                    world.is_reachable = random.bool();
                    world.cut();
                }
                9 => world.inbound = lose_some(random.u64(..)),
                10 => world.outbound = lose_some(random.u64(..)),
                11 => {
                    world.inbound = Box::new(Some);
                    world.outbound = Box::new(Some);
                }
                12 => {
                    world.bmsc.terminate_all(&mut world.radio);
                    world.cut();
                }
                _ => world.run(random.u64(..40)),
            }
            for _ in 0..random.u8(..8) {
                world.tick();
            }
        }
        world.inbound = Box::new(Some);
        world.outbound = Box::new(Some);
        world.is_reachable = true;
        for seconds in [100, LIFETIME_S.into()] {
            world.run(seconds);
            let applied = &world.host.in_force;
            let granted = applied.iter().map(|(name, grant)| (name.clone(), grant.request.clone()));
            assert_eq!(BTreeMap::from_iter(granted), world.wanted, "seed {seed}");
            let tunnels = BTreeSet::from_iter(applied.values().map(|grant| grant.tunnel));
            assert_eq!(tunnels, world.radio.tunnels, "seed {seed}");
            assert_eq!(world.client.tmgis_held(), world.wanted.len(), "seed {seed}");
            assert!(
                world.host.statuses.values().all(|status| status.problem.is_none()),
                "seed {seed}"
            );
        }
    }
}
