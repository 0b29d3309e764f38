//! Any file as a capture, and any frames in a sound one.
#![no_main]

use mb2u_fuzz::packets;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, rest)) = input.split_first() else { return };
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let file = match choice % 8 {
        0 => rest.to_vec(),
        1 => [&words(&[0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, !0, !0, 28]), rest].concat(),
        link => {
            let mut file = words(&[
                0xa1b2_c3d4,
                0x4_0002,
                0,
                0,
                65535,
                [0, 1, 101, 113, 276, 9][usize::from(link - 2)],
            ]);
            for (now, frame) in packets(rest) {
                file.extend(words(&[
                    now.as_millis() as u32,
                    0,
                    frame.len() as u32,
                    frame.len() as u32,
                ]));
                file.extend(frame);
            }
            file
        }
    };
    mb2u::fuzzing::read_capture(file);
});
