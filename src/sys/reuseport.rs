//! Several sockets on one port (`SO_REUSEPORT` in socket(7)).

use super::socket::{bind_receiver_as, udp_socket};
use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_H, BPF_IND, BPF_JMP, BPF_K, BPF_LD, BPF_LDX};
use libc::{BPF_MISC, BPF_RET, BPF_W, BPF_X, sock_filter};
use nix::sys::socket::{setsockopt, sockopt::AttachReusePortCbpf};
use socket2::SockRef;
use std::io;
use std::net::{SocketAddr, UdpSocket};

/// Selects the socket that receives a datagram. The sockets are numbered in the order in which they were bound.
pub(crate) enum Steering {
    ToTheFirst,
    /// Spreads the senders over the first `sockets` sockets, by IP address and, if `with_port` is set, by port.
    BySender {
        sockets: u32,
        with_port: bool,
    },
}

/// Binds another [`super::bind_receiver`] socket to the port of `first`, which continues to receive all datagrams.
/// `first` was bound without `SO_REUSEPORT`, which proved that no other process has the port.
pub(crate) fn bind_additional_receiver(
    first: &UdpSocket,
    address: SocketAddr,
) -> io::Result<UdpSocket> {
    let socket = udp_socket(address)?;
    SockRef::from(first).set_reuse_port(true)?;
    socket.set_reuse_port(true)?;
    let (socket, _) = bind_receiver_as(socket, address)?;
    steer(first, Steering::ToTheFirst)?;
    Ok(socket)
}

/// Attaches the classic BPF filter that selects among the port's sockets. This needs no privilege.
pub(crate) fn steer(first: &UdpSocket, steering: Steering) -> io::Result<()> {
    let mut filter = match steering {
        Steering::ToTheFirst => vec![statement(BPF_RET | BPF_K, 0)],
        Steering::BySender { sockets, with_port } => by_sender(sockets, with_port),
    };
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    Ok(setsockopt(first, AttachReusePortCbpf, &program)?)
}

fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

/// Returns a filter that hashes the last four octets of the source address, and also the source port if `with_port` is
/// set.
fn by_sender(sockets: u32, with_port: bool) -> Vec<sock_filter> {
    const GOLDEN_RATIO: u32 = 0x9e37_79b1;
    let in_ip = |offset: i32| (libc::SKF_NET_OFF + offset) as u32;
    // A and X are the two registers of classic BPF. These statements expect the length of the IP header in X, and
    // replace it with the source port in the upper 16 bits, or with zero.
    let port_to_x = [
        statement(BPF_LD | BPF_H | BPF_IND, in_ip(0)),
        statement(BPF_ALU | libc::BPF_MUL | BPF_K, if with_port { 0x1_0000 } else { 0 }),
        statement(BPF_MISC | libc::BPF_TAX, 0),
    ];
    let select_socket = |header_len_to_x: sock_filter, address_offset: i32| {
        let address = statement(BPF_LD | BPF_W | BPF_ABS, in_ip(address_offset));
        let hash = [
            statement(BPF_ALU | libc::BPF_XOR | BPF_X, 0),
            statement(BPF_ALU | libc::BPF_MUL | BPF_K, GOLDEN_RATIO),
            // Use the top bits of the product, which are the best mixed.
            statement(BPF_ALU | libc::BPF_RSH | BPF_K, 16),
            statement(BPF_ALU | libc::BPF_MUL | BPF_K, sockets),
            statement(BPF_ALU | libc::BPF_RSH | BPF_K, 16),
            statement(BPF_RET | BPF_A, 0),
        ];
        [&[header_len_to_x][..], &port_to_x, &[address], &hash].concat()
    };
    let ipv4 = select_socket(statement(BPF_LDX | BPF_B | libc::BPF_MSH, in_ip(0)), 12);
    let ipv6 = select_socket(statement(BPF_LDX | libc::BPF_IMM, 40), 20);
    let version = statement(BPF_LD | BPF_B | BPF_ABS, in_ip(0));
    let past_ipv4 =
        sock_filter { jt: ipv4.len() as u8, ..statement(BPF_JMP | libc::BPF_JGE | BPF_K, 0x60) };
    [vec![version, past_ipv4], ipv4, ipv6].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends two datagrams from each of 64 ports of one host to three sockets that share a port. Checks that both
    /// datagrams of a sender reach the same socket, and returns the number of senders per socket. `steering` is the
    /// value of `with_port` for [`Steering::BySender`], or `None` to keep the initial steering.
    fn senders_per_socket(address: &str, sender: &str, steering: Option<bool>) -> [usize; 3] {
        let first = crate::sys::bind_receiver(address.parse().unwrap()).unwrap().0;
        let address = first.local_addr().unwrap();
        let [second, third] = [(); 2].map(|()| bind_additional_receiver(&first, address).unwrap());
        assert!(crate::sys::bind_receiver(address).is_err(), "another sidecar could join");
        if let Some(with_port) = steering {
            steer(&first, Steering::BySender { sockets: 3, with_port }).unwrap();
        }
        let senders: Vec<_> = (0..64).map(|_| UdpSocket::bind((sender, 0)).unwrap()).collect();
        for socket in senders.iter().chain(&senders) {
            socket.send_to(b"x", (sender, address.port())).unwrap();
        }
        let sockets = [first, second, third];
        let mut got = [(); 3].map(|()| Vec::new());
        while got.iter().map(Vec::len).sum::<usize>() < 128 {
            for (socket, got) in sockets.iter().zip(&mut got) {
                got.extend(socket.recv_from(&mut [0]).map(|(_, from)| from));
            }
        }
        for got in &got {
            assert!(got.iter().all(|from| got.iter().filter(|other| *other == from).count() == 2));
        }
        got.map(|got| got.len() / 2)
    }

    #[test]
    fn each_sender_stays_with_one_socket() {
        for (address, sender) in [
            ("127.0.0.1:0", "127.0.0.1"),
            ("[::1]:0", "::1"),
            ("[::ffff:127.0.0.1]:0", "127.0.0.1"),
        ] {
            assert_eq!(senders_per_socket(address, sender, None), [64, 0, 0]);
            assert!(senders_per_socket(address, sender, Some(false)).contains(&64));
            assert!(!senders_per_socket(address, sender, Some(true)).contains(&0));
        }
    }
}
