//! Fuzzes the parser of the Ethernet frames that arrive by AF_XDP.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    mb2u::fuzzing::read_frame(input);
    // Random input seldom has a correct IPv4 header checksum, so also try it with a correct one.
    let mut frame = input.to_vec();
    if let Some(header) = frame.get_mut(14..34).filter(|header| header[0] >> 4 == 4) {
        header[10..12].fill(0);
        let words = header.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1]));
        let checksum = !((words.sum::<u32>() - 1) % 0xffff + 1) as u16;
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
        mb2u::fuzzing::read_frame(&frame);
    }
});
