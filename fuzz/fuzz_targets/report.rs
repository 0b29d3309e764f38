//! Fuzzes the parser of handsets' listening reports with arbitrary request bodies.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    mb2u::fuzzing::read_report(input);
    let start =
        "<mcptt-mbms-usage-info xmlns='urn:3gpp:ns:mcpttMbmsUsage:1.0'><mbms-listening-status>";
    let end = "<TMGI>000001</TMGI></mbms-listening-status></mcptt-mbms-usage-info>";
    mb2u::fuzzing::read_report(&[start.as_bytes(), input, end.as_bytes()].concat());
});
