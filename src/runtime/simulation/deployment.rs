//! The simulated deployment, and one run of it: a period of faults, and then checks of the invariants.

use super::air_interface::AirInterface;
use super::bmsc::Bmsc;
use super::host::{Host, SimulatedProcess};
use super::server::{self, Server};
use super::{Constraints, faults, one_in, random, trace};
use crate::cluster::etcd::in_memory::InMemory;
use crate::config::{Config, Kind, Protocol, Purpose};
use crate::threads::lock;
use crate::threads::simulated::{self, ProcessId};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How soon after the last fault an instance must be active. An elected instance that hangs keeps its lease for ten
/// seconds, so the limit must be longer than that.
const ACTIVE_WITHIN: Duration = Duration::from_secs(15);
/// How soon all bearers must be active again. A link backs off for up to a minute.
const ALL_BEARERS_WITHIN: Duration = Duration::from_secs(120);
const STANDBY_FOLLOWS_WITHIN: Duration = Duration::from_secs(5);

/// The number of calls in the configuration file, one per group. The last call is in the area whose bearer mb2u
/// activates itself.
pub const GROUPS: usize = 4;
pub const FIRST_PORT: u16 = 5000;
/// The master key of Maps and Unmaps is this octet, repeated.
pub const CONTROL_KEY: u8 = 0xc0;
pub const SALT: [u8; 12] = [0x5a; 12];
/// A user who is a member of call 0, and moves in and out of its area.
pub const ROAMING_USER: &str = "sip:roaming@example.org";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Layout {
    Standalone,
    Pair,
    Trio,
    /// Two clusters with different names, one of two instances and one of a single instance. Both use the same etcd and
    /// the same keys.
    TwoNames,
}

/// The instances that share one cluster name, and their MCPTT server.
pub struct Site {
    pub number: usize,
    pub hosts: Vec<Arc<Host>>,
    pub file_version: AtomicUsize,
    pub server: Server,
}

pub struct Deployment {
    pub is_in_cluster: bool,
    pub workers: usize,
    protocol: Protocol,
    /// Whether the bearer with a fixed TMGI carries only two of its groups at once, so that they yield to each other.
    is_bearer_small: bool,
    pub sites: Vec<Site>,
    pub etcd: InMemory,
    /// The simulated process whose threads apply the delayed etcd requests.
    pub network: ProcessId,
    pub bmsc: Bmsc,
    pub air: Mutex<AirInterface>,
    /// While this is false, the MCPTT server makes no API changes.
    pub is_changing: AtomicBool,
}

impl Site {
    pub fn processes(&self) -> Vec<Arc<SimulatedProcess>> {
        self.hosts.iter().filter_map(|host| host.serving()).collect()
    }

    /// Returns the ready process that was elected most recently.
    pub fn active(&self) -> Option<Arc<SimulatedProcess>> {
        self.processes()
            .into_iter()
            .filter(|process| process.token().is_some())
            .max_by_key(|process| process.token())
    }

    /// Returns the current version of a host's configuration file. The versions differ in one priority and one key.
    pub fn config(&self, deployment: &Deployment, host: &Host) -> Config {
        let number = self.number;
        let version = self.file_version.load(Relaxed);
        let mut text =
            "runtime.batch_us = 0\ntimers = { silence_ms = 700, hang_time_ms = 100 }\n".to_string();
        if deployment.is_in_cluster {
            text += &format!(
                "cluster = {{ etcd = ['http://127.0.0.1:2379'], name = 'site{number}', instance = '{}', secret_file = 'none' }}\n",
                host.name
            );
        }
        for (name, octet) in [("control", CONTROL_KEY), ("media", version as u8 % 2)] {
            let key = hex::encode([octet; 16]);
            let salt = hex::encode(SALT);
            text += &format!("keys.{name} = {{ master_key = '{key}', master_salt = '{salt}' }}\n");
        }
        let granted = match deployment.protocol {
            Protocol::Mb2c => {
                text += &format!(
                    "mb2c.core = {{ peer = ['127.0.0.1:3868'], origin_host = 'site{number}.example.org', origin_realm = 'example.org' }}\n"
                );
                "mb2c = 'core'\nservice_areas = [1]\ngbr_kbps = 256".to_string()
            }
            Protocol::Mbsmf => {
                text += "mbsmf.core = { url = 'http://127.0.0.1:7777', notify_listen = '127.0.0.1:9471' }\n";
                "system = 'mbs'\nmbsmf = 'core'\ntracking_areas = ['999-70-000001']\ngbr_kbps = 256"
                    .to_string()
            }
        };
        let mut fixed = format!("tmgi = '00000199f907'\nbmsc = '127.0.0.1:{}'", 6000 + number);
        if deployment.is_bearer_small {
            fixed += "\ngbr_kbps = 120";
        }
        for (ssrc, (area, fields)) in [("north", fixed), ("south", granted)].into_iter().enumerate()
        {
            text += &format!(
                "[bearers.{area}]\n{fields}\narea = '{area}'\nsource = '192.0.2.4'\ncompression = 'none'\n\
                 general_purpose = '239.10.0.1:40000'\ngeneral_purpose_ssrc = {}\ncontrol_key = 'control'\n\
                 subchannel_address = '239.10.0.2'\nsubchannel_ports = '40002-40013'\n",
                1 + ssrc + 2 * number
            );
        }
        for group in 0..GROUPS {
            let area = if group + 1 == GROUPS { "south" } else { "north" };
            text += &format!(
                "[calls.{group}]\ngroup = '{group}'\nlisten = '127.0.0.1:{}'\nareas = ['{area}']\nmedia_key = 'media'\n\
                 members.of-file = {{ media = '127.0.0.2:7000', user = 'sip:of-file@example.org', listening = true }}\n",
                usize::from(FIRST_PORT) + group,
            );
            if group == 0 {
                text += &format!(
                    "min_listeners = 2\nmembers.roaming = {{ media = '127.0.0.2:7006', user = '{ROAMING_USER}' }}\n"
                );
            }
            if group == 1 {
                text += &format!("priority = {}\n", version % 3);
            }
        }
        Config::from_toml_for(Purpose::Running, &text).unwrap()
    }
}

pub fn wait_until(timeout: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let end = simulated::time() + timeout;
    while !condition() {
        assert!(simulated::time() < end, "timed out after {timeout:?} waiting until {what}");
        simulated::sleep(Duration::from_millis(100));
    }
}

impl Deployment {
    pub fn run(constraints: Constraints) {
        const LAYOUTS: [Layout; 5] =
            [Layout::Standalone, Layout::Pair, Layout::Pair, Layout::Trio, Layout::TwoNames];
        let layout = constraints.layout.unwrap_or_else(|| LAYOUTS[random(0..LAYOUTS.len())]);
        trace(format!("{layout:?}"));
        let deployment = Self::start(layout, constraints.protocol.unwrap_or(Protocol::Mb2c));
        for site in &deployment.sites {
            server::start(&deployment, site.number);
        }
        faults::inject(&deployment, constraints.faults);
        trace("the faults have ended");
        deployment.check_recovery();
        deployment.is_changing.store(false, Relaxed);
        wait_until(ACTIVE_WITHIN, "the server's last requests are answered", || {
            deployment.sites.iter().all(|site| site.server.is_idle())
        });
        for site in &deployment.sites {
            deployment.check_state_across_crash(site);
        }
        wait_until(ALL_BEARERS_WITHIN, "the network has one bearer for each site", || {
            deployment.bmsc.granted_tunnel_count() == deployment.sites.len()
        });
        trace(lock(&deployment.air).summary());
    }

    /// Starts the BM-SC, the sidecars and the talkers.
    pub fn start(layout: Layout, protocol: Protocol) -> Arc<Self> {
        let deployment = Arc::new(Self::new(layout, protocol));
        deployment.bmsc.start();
        for host in deployment.hosts() {
            host.supervise(&deployment);
        }
        server::start_talkers(&deployment);
        deployment
    }

    fn new(layout: Layout, protocol: Protocol) -> Self {
        let instances: &[usize] = match layout {
            Layout::Standalone => &[1],
            Layout::Pair => &[2],
            Layout::Trio => &[3],
            Layout::TwoNames => &[2, 1],
        };
        let site = |(number, &instances): (usize, &usize)| Site {
            number,
            hosts: (0..instances).map(|index| Arc::new(Host::new(number, index))).collect(),
            file_version: 0.into(),
            server: Server::default(),
        };
        Self {
            is_in_cluster: layout != Layout::Standalone,
            workers: random(1..3),
            protocol,
            is_bearer_small: one_in(2),
            sites: instances.iter().enumerate().map(site).collect(),
            etcd: InMemory::default(),
            network: simulated::start_process("network", || {}),
            bmsc: Bmsc::default(),
            air: Mutex::default(),
            is_changing: true.into(),
        }
    }

    pub fn hosts(&self) -> Vec<&Arc<Host>> {
        self.sites.iter().flat_map(|site| &site.hosts).collect()
    }

    /// Whether each host runs exactly one process, all of those serve their API, none is about to stop, and exactly one
    /// is active.
    fn is_stable(site: &Site) -> bool {
        let processes = site.processes();
        let active = processes.iter().filter(|process| process.token().is_some());
        let is_alone = |host: &Arc<Host>| host.processes().len() == 1;
        site.hosts.iter().all(is_alone)
            && processes.len() == site.hosts.len()
            && !processes.iter().any(|process| process.is_stopping())
            && active.count() == 1
    }

    /// Waits until every site is stable, and its handsets receive speech again on both bearers.
    pub fn check_recovery(&self) {
        let since = simulated::time();
        let granted_group = GROUPS - 1;
        let is_received = |site: &Site, mut groups: Range<usize>| {
            groups.any(|group| lock(&self.air).last_received(site.number, group) > since)
        };
        wait_until(ACTIVE_WITHIN, "exactly one instance is active and broadcasting", || {
            self.sites
                .iter()
                .all(|site| Self::is_stable(site) && is_received(site, 0..granted_group))
        });
        wait_until(ALL_BEARERS_WITHIN, "the granted bearer broadcasts again", || {
            self.sites.iter().all(|site| is_received(site, granted_group..GROUPS))
        });
    }

    /// Checks that the standbys have applied every change, and then crashes every host of the site to check that a
    /// restart recovers the same state.
    fn check_state_across_crash(self: &Arc<Self>, site: &Site) {
        let await_active = || {
            wait_until(ACTIVE_WITHIN, "one instance is active", || Self::is_stable(site));
            site.active().expect("one is active")
        };
        let reload_all = || {
            let reloads =
                Vec::from_iter(site.processes().iter().map(|process| process.reload(self)));
            wait_until(ACTIVE_WITHIN, "every instance reloads", || {
                reloads.iter().all(|done| done.load(Relaxed))
            });
        };
        await_active();
        reload_all();
        let catalog_of =
            |process: &SimulatedProcess| process.handle().view().desired.catalog.clone();
        wait_until(
            STANDBY_FOLLOWS_WITHIN,
            "the standbys have the active instance's configuration",
            || {
                let active = catalog_of(&await_active());
                site.processes()
                    .iter()
                    .all(|process| active.changes_to(&catalog_of(process)).is_empty())
            },
        );
        let before = catalog_of(&await_active());
        for process in site.processes() {
            catalog_of(&process).check_invariants();
        }
        site.server.check_all(&await_active());

        for host in &site.hosts {
            host.crash();
        }
        let active = await_active();
        site.server.check_all(&active);
        for kind in [Kind::Key, Kind::Call] {
            let after = catalog_of(&active);
            let differing =
                before.differences(&after, kind).next().map(|difference| difference.key);
            assert_eq!(differing, None, "this object differs after a restart");
        }
    }
}
