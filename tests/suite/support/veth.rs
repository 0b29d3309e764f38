//! If `MB2U_TEST_VETH` is set, the tests that start a sidecar run across a veth link, with the sidecar using AF_XDP.
//! This needs root. `scripts/check-outside` runs the suite in this way.

use std::fs::File;
use std::net::Ipv4Addr;
use std::process::Command;

pub const INTERFACE: &str = "link0";
pub const SIDECAR: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
pub const PEERS: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);

/// Two network namespaces joined by a veth link: one for the sidecar, and one for its peers.
pub struct Veth {
    name: String,
}

fn ip(arguments: &str) {
    assert!(Command::new("ip").args(arguments.split(' ')).status().unwrap().success());
}

/// Returns the host that owns `port`. The sidecar owns the calls' ports, the fixed outer source port (6900) and the
/// HTTP ports. The peers own all other ports.
pub fn host_of(port: u16) -> Ipv4Addr {
    if matches!(port, 5000..6000 | 6900 | 9000..10_000) { SIDECAR } else { PEERS }
}

impl Veth {
    pub fn if_enabled(number: u32) -> Option<Self> {
        std::env::var_os("MB2U_TEST_VETH")?;
        let veth = Self { name: format!("mb2u-{}-{number}", std::process::id()) };
        let [sidecar_namespace, peers_namespace] =
            [SIDECAR, PEERS].map(|host| veth.namespace(host));
        for name in [&sidecar_namespace, &peers_namespace] {
            ip(&format!("netns add {name}"));
        }
        let interface = format!("{INTERFACE} numrxqueues 2 numtxqueues 2");
        ip(&format!(
            "-n {sidecar_namespace} link add {interface} type veth peer {interface} netns {peers_namespace}"
        ));
        for host in [SIDECAR, PEERS] {
            for command in [
                &format!("address add {host}/24 dev {INTERFACE}"),
                "link set lo up",
                &format!("link set {INTERFACE} up"),
            ] {
                ip(&format!("-n {} {command}", veth.namespace(host)));
            }
            veth.turn_off_vlan_offload(host);
            // Disable ICMP rate limiting, so that every datagram to a closed port gets an error, as on loopback.
            veth.run_on(host, || std::fs::write("/proc/sys/net/ipv4/icmp_ratemask", "0").unwrap());
        }
        // Move this thread into the peers' namespace, so that any other socket that the test opens is also on the link
        // and can reach nothing beyond it.
        veth.enter(PEERS);
        Some(veth)
    }

    /// Turns off VLAN offload, because the sidecar does not use AF_XDP on an interface that strips VLAN tags.
    fn turn_off_vlan_offload(&self, host: Ipv4Addr) {
        let features = "rxvlan off rx-vlan-stag-hw-parse off txvlan off tx-vlan-stag-hw-insert off";
        ip(&format!("netns exec {} ethtool -K {INTERFACE} {features}", self.namespace(host)));
    }

    fn namespace(&self, host: Ipv4Addr) -> String {
        format!("{}-{host}", self.name)
    }

    fn enter(&self, host: Ipv4Addr) {
        let namespace = File::open(format!("/run/netns/{}", self.namespace(host))).unwrap();
        nix::sched::setns(&namespace, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
    }

    /// Runs `work` on a new thread in the network namespace of `host`, and returns the result.
    pub fn run_on<T: Send>(&self, host: Ipv4Addr, work: impl FnOnce() -> T + Send) -> T {
        let work = || {
            self.enter(host);
            work()
        };
        std::thread::scope(|scope| scope.spawn(work).join().unwrap())
    }

    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new("ip");
        let is_sidecar = arguments.starts_with("run ");
        let namespace = self.namespace(if is_sidecar { SIDECAR } else { PEERS });
        command.args(["netns", "exec", &namespace, program]).args(arguments.split_whitespace());
        if is_sidecar {
            command.args(["--xdp-interface", INTERFACE]);
        }
        command
    }
}

impl Drop for Veth {
    fn drop(&mut self) {
        for host in [SIDECAR, PEERS] {
            ip(&format!("netns delete {}", self.namespace(host)));
        }
    }
}

/// Replaces each loopback address in a configuration with the address of the host that owns the port. Each call without
/// `from` gets `from = 'any'`, because that key is required unless the call listens on loopback.
pub fn translate(config: &str) -> String {
    let table = |text: &str| {
        let needs_sender = text.contains("\nlisten = '127.0.0.1") && !text.contains("\nfrom");
        let listen = if needs_sender { "\nfrom = 'any'\nlisten =" } else { "\nlisten =" };
        text.replace("\nlisten =", listen)
            .replace("outer_source = '127.0.0.1'", &format!("outer_source = '{SIDECAR}'"))
    };
    let config = config.split_inclusive("\n[").map(table).collect::<String>();
    let mut parts = config.split("127.0.0.1");
    let start = parts.next().unwrap().to_string();
    parts.fold(start, |text, rest| {
        let port = rest.get(1..5).and_then(|port| port.parse().ok());
        format!("{text}{}{rest}", port.map_or(PEERS, host_of))
    })
}
