//! Fuzzes the Diameter parser with arbitrary octets, and the MB2-C logic with a corrupted message
//! exchange.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    mb2u::fuzzing::parse_diameter(input);
    // Random input seldom has a correct message length, so also try it behind a valid header.
    let len = 20 + input.len() / 4 * 4;
    let header = [(1 << 24 | len as u32).to_be_bytes(), [0; 4], [0; 4], [0; 4], [0; 4]];
    mb2u::fuzzing::parse_diameter(&[header.as_flattened(), input].concat());
    mb2u::fuzzing::converse_over_mb2c(input);
});
