//! Numbers that no other process can guess or repeat.

pub(crate) fn octets<const N: usize>() -> [u8; N] {
    let mut octets = [0; N];
    aws_lc_rs::rand::fill(&mut octets).expect("aws-lc aborts rather than fail");
    octets
}
