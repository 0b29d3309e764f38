//! Embeds the pipeline in a server that has its own sockets and event loop. A thread simulates a
//! talker, and a socket simulates the BM-SC.

use mb2u::{Config, Output, Pipeline};
use std::error::Error;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

fn main() -> Result<(), Box<dyn Error>> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    let local = socket.local_addr()?;
    let bmsc = UdpSocket::bind("127.0.0.1:0")?;
    let bmsc_address = bmsc.local_addr()?;
    let config = Config::from_toml(&format!(
        r#"
        timers.silence_ms = 300

        [keys.fire]  # a test key
        master_key = "000102030405060708090a0b0c0d0e0f"
        master_salt = "101112131415161718191a1b"

        [bearers.north]
        tmgi = "00000199f907"
        bmsc = "{bmsc_address}"
        source = "192.0.2.4"
        general_purpose = "239.10.0.1:40000"
        general_purpose_ssrc = 0x11223344
        subchannel_address = "239.10.0.2"
        subchannel_ports = "40002-40999"

        [calls.fire]
        group = "sip:fire@example.org"
        listen = "{local}"
        media_key = "fire"
        "#
    ))?;
    // A real server must keep this directory across restarts. Otherwise SRTP nonces would be
    // reused.
    let state = tempfile::tempdir()?;
    let mut pipeline = Pipeline::new(&config, &mb2u::store::open_ledgers(state.path())?)?;

    let talker = UdpSocket::bind("127.0.0.1:0")?;
    std::thread::spawn(move || {
        for frame in 0..25_u16 {
            let sequence = frame.to_be_bytes();
            let timestamp = (u32::from(frame) * 320).to_be_bytes();
            let rtp = [&[0x80, 96][..], &sequence, &timestamp, b"SSRC", &[0x55; 33]].concat();
            talker.send_to(&rtp, local).expect("cannot send on loopback");
            std::thread::sleep(Duration::from_millis(20));
        }
    });

    let start = Instant::now();
    let mut buffer = [0; 2048];
    let mut out = Output::default();
    loop {
        if let Ok((len, from)) = socket.recv_from(&mut buffer)
            && let Err(reason) =
                pipeline.receive(start.elapsed(), local, from, &buffer[..len], &mut out)
        {
            println!("dropped a packet: {}", reason.name());
        }
        pipeline.handle_timeout(start.elapsed(), &mut out);
        for transmit in out.iter() {
            socket.send_to(transmit.payload, transmit.destination)?;
        }
        out.clear();
        while let Some(event) = pipeline.poll_event() {
            println!("{:.3} s  {}", start.elapsed().as_secs_f64(), event.event.name());
        }
        // With no timer left, the conversation is over.
        let Some(due) = pipeline.poll_timeout() else { break };
        socket.set_read_timeout(Some(
            due.saturating_sub(start.elapsed()).max(Duration::from_millis(1)),
        ))?;
    }
    let bearer = &pipeline.status(start.elapsed()).bearers["north"];
    println!(
        "sent {} media packets, with {} octets of headers in total instead of {}",
        bearer.media_packets, bearer.header_octets_after, bearer.header_octets_before
    );
    Ok(())
}
