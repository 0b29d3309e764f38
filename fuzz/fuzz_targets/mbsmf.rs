//! Fuzzes the 5G client and the simple MB-SMF with a corrupted exchange of requests and responses.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mb2u::fuzzing::converse_with_mbsmf(input));
