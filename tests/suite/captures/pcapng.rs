//! Tests the blocks and options of pcapng, in both byte orders.

use super::*;

const IF_TSRESOL: u16 = 9;
const IF_TSOFFSET: u16 = 14;
const START_SECONDS: i64 = (START / 1_000_000) as i64;

#[derive(Clone, Copy)]
struct ByteOrder {
    is_big_endian: bool,
}

const BYTE_ORDERS: [ByteOrder; 2] =
    [ByteOrder { is_big_endian: false }, ByteOrder { is_big_endian: true }];

impl ByteOrder {
    /// Encodes fields, each given as a value and its length in octets.
    fn fields(self, fields: &[(u64, usize)]) -> Vec<u8> {
        let encode = |&(value, len): &(u64, usize)| match self.is_big_endian {
            true => value.to_be_bytes()[8 - len..].to_vec(),
            false => value.to_le_bytes()[..len].to_vec(),
        };
        fields.iter().flat_map(encode).collect()
    }

    fn option(self, code: u16, value: &[u8]) -> Vec<u8> {
        [self.fields(&[(code.into(), 2), (value.len() as u64, 2)]), padded(value)].concat()
    }

    /// Returns an `if_tsoffset` option.
    fn offset(self, seconds: i64) -> Vec<u8> {
        self.option(IF_TSOFFSET, &self.fields(&[(seconds as u64, 8)]))
    }

    fn block(self, kind: u64, fields: &[(u64, usize)], rest: &[u8]) -> Vec<u8> {
        let body = padded(&[&self.fields(fields), rest].concat());
        let len = (12 + body.len() as u64, 4);
        [self.fields(&[(kind, 4), len]), body, self.fields(&[len])].concat()
    }

    /// Returns a Section Header Block, followed by an Interface Description Block for raw IP with these options.
    fn section(self, snap_len: u64, options: &[u8]) -> Vec<u8> {
        let header = [(0x1a2b_3c4d, 4), (1, 2), (0, 2), (u64::MAX, 8)];
        let interface = self.block(1, &[(101, 2), (0, 2), (snap_len, 4)], options);
        [self.block(0x0a0d_0d0a, &header, &self.option(1, b"a comment")), interface].concat()
    }

    /// Returns an Enhanced Packet Block whose timestamp is `ticks`.
    fn packet(self, ticks: u64, ip: &[u8]) -> Vec<u8> {
        let len = (ip.len() as u64, 4);
        let flags = self.option(2, &self.fields(&[(1, 4)]));
        let fields = [(0, 4), (ticks >> 32, 4), (ticks, 4), len, len];
        self.block(6, &fields, &[padded(ip), flags, self.option(0, &[])].concat())
    }

    /// Returns a section that holds the records. Its interface has `resolution` as its `if_tsresol`, and `offset`
    /// seconds as its `if_tsoffset`.
    fn timed_section(self, resolution: u8, offset: i64, records: &[Record]) -> Vec<u8> {
        let base: u128 = if resolution & 0x80 == 0 { 10 } else { 2 };
        let per_second = base.pow((resolution & 0x7f).into());
        let options =
            [self.option(2, b"eth0."), self.offset(offset), self.option(IF_TSRESOL, &[resolution])];
        let mut file = self.section(0, &options.concat());
        for (time, ip) in records {
            let micros = u128::from(time.strict_add_signed(-offset * 1_000_000));
            file.extend(self.packet((micros * per_second).div_ceil(1_000_000) as u64, ip));
        }
        file
    }
}

#[test]
fn time_offsets_and_resolutions_give_the_same_times_in_both_byte_orders() {
    let cases =
        [(6, START_SECONDS), (6, -3600), (3, 1), (9, 1000), (12, START_SECONDS), (0x80 | 30, 7)];
    assert_same_as_plain_capture(BYTE_ORDERS.into_iter().flat_map(|byte_order| {
        cases.map(|(resolution, offset)| {
            let name = format!("{resolution}, {offset} s, big-endian {}", byte_order.is_big_endian);
            (name, byte_order.timed_section(resolution, offset, &stream(IPV4)))
        })
    }));
}

#[test]
fn each_section_has_its_own_byte_order_and_interfaces() {
    let records = stream(IPV4);
    let sections = records.chunks(10).zip(BYTE_ORDERS.into_iter().cycle()).zip([5, 60, -9, 0]);
    let file =
        sections.flat_map(|((part, byte_order), offset)| byte_order.timed_section(9, offset, part));
    assert_same_as_plain_capture([("four sections", file.collect())]);
}

#[test]
fn blocks_and_options_that_mb2u_does_not_use_are_ignored_in_both_byte_orders() {
    assert_same_as_plain_capture(BYTE_ORDERS.map(|byte_order| {
        let speed = byte_order.option(8, &byte_order.fields(&[(1_000_000_000, 8)]));
        let wrong_lengths =
            [byte_order.option(IF_TSOFFSET, &[1; 12]), byte_order.option(IF_TSRESOL, &[9; 2])];
        let after_the_end = [byte_order.option(0, &[]), byte_order.offset(99)];
        let options = [speed, wrong_lengths.concat(), after_the_end.concat()].concat();
        let names =
            [byte_order.option(1, b"\xc0\0\x02\x01host\0"), byte_order.option(0, &[])].concat();
        let mut file = [
            byte_order.section(65_535, &options),
            byte_order.block(4, &[], &names),
            byte_order.block(5, &[(0, 4), (1, 4), (2, 4)], &byte_order.option(4, &[0; 8])),
            byte_order.block(9, &[], b"__REALTIME_TIMESTAMP=1\n"),
            byte_order.block(10, &[(0x544c_534b, 4), (5, 4)], b"keys\n"),
            byte_order.block(0xbad, &[(32_473, 4)], b"custom"),
            byte_order.block(0x4000_0bad, &[(32_473, 4)], b"custom"),
            byte_order.block(0x8000_0001, &[(42, 4)], &byte_order.option(2, b"process")),
            byte_order.block(0x0200_0000, &[], b"unknown"),
        ]
        .concat();
        file.extend(stream(IPV4).iter().flat_map(|(time, ip)| byte_order.packet(*time, ip)));
        (byte_order.is_big_endian, file)
    }));
}

#[test]
fn simple_packet_block_padding_is_not_mistaken_for_data_cut_by_the_snap_length() {
    let site = Site::on_loopback();
    for byte_order in BYTE_ORDERS {
        for (snap_len, expected) in [(72, "40 forwarded"), (70, "40 truncated")] {
            let mut file = byte_order.section(snap_len as u64, &[]);
            for (_, ip) in stream(IPV4) {
                let ip = udp_packet(local(7004), local(5004), &ip[28..72]);
                file.extend(byte_order.block(3, &[(ip.len() as u64, 4)], &ip[..snap_len]));
            }
            let ran = convert(&site, &file).0;
            assert!(ran.out.contains(expected), "{}{}", ran.out, ran.err);
        }
    }
}
