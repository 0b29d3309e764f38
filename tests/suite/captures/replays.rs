//! Tests the packets that `replay` sends and the messages that it prints.

use super::flows::{talk_burst, two_legs};
use super::*;

#[test]
fn floor_messages_are_not_duplicates_when_a_replay_loops() {
    let site = Site::new();
    site.write("in", write(&talk_burst(5000, 5002, 7, 7)));
    let _sidecar = site.start_simple("", "", "");
    site.run_ok(&format!("replay in --to {} --loop 3 --pps 2000", site.at(5000)));
    let status = site.status_after_packets(66);
    assert_eq!(status["packets_forwarded"], 66, "{}", status["dropped"]);
}

#[test]
fn the_four_flows_of_a_call_with_two_legs_are_listed_and_one_can_be_chosen() {
    let site = Site::on_loopback();
    let receiver = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    receiver.set_read_timeout(Some(TIMEOUT)).unwrap();
    site.write("in", two_legs());
    let replay = format!("replay in --top-speed --to {}", receiver.local_addr().unwrap());
    let one_flow = site.run(&format!("{replay} --flow 3"));
    assert!(one_flow.out.starts_with("10 packets sent"));
    assert_eq!(one_flow.err.matches("left out").count(), 3);
    assert!((0..10).all(|frame| receive(&receiver) == rtp(3, frame)));
    let all_flows = site.run(&replay);
    assert!(all_flows.out.starts_with("40 packets sent"));
    assert!(all_flows.err.contains("0x00000004"));
    assert!(
        all_flows.err.contains("all 4 flows go to one port, as one call; pick one with --flow")
    );
}

#[test]
fn a_host_name_is_resolved_and_a_closed_port_is_reported() {
    let site = Site::on_loopback();
    let receiver = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    receiver.set_read_timeout(Some(TIMEOUT)).unwrap();
    site.write("in", write(&stream(IPV4)));
    let port = receiver.local_addr().unwrap().port();
    let ran = site.run(&format!("replay in --top-speed --to localhost:{port}"));
    assert_eq!(ran.code, 0, "{}", ran.err);
    assert!(!ran.err.contains("WARN"), "{}", ran.err);
    assert_eq!(receive(&receiver), rtp(7, 0));
    let ran = site.run(&format!("replay in --top-speed --to {}", site.at(5000)));
    assert_eq!(ran.code, 0);
    assert!(ran.err.contains("the port is closed"));
    assert!(ran.out.contains("did not arrive"));
}
