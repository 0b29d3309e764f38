//! Builds and parses RTP and floor control packets without using the product's code.

// Subtypes of floor control messages.
pub const REQUEST: u8 = 0;
pub const GRANTED: u8 = 1;
pub const TAKEN: u8 = 2;
pub const IDLE: u8 = 5;
pub const RELEASE_MULTI_TALKER: u8 = 15;
/// The bit of the subtype that asks for a Floor Ack.
pub const ACK_WANTED: u8 = 0x10;

// Flags of the Floor Indicator field.
pub const EMERGENCY: u16 = 0x1000;
pub const IMMINENT_PERIL: u16 = 0x0800;
pub const MULTI_TALKER: u16 = 0x0080;

// IDs of the fields in a Map, an Unmap or an Application Paging message.
pub const SUBCHANNEL_FIELD: u8 = 0;
pub const TMGI_FIELD: u8 = 1;
pub const GROUP_ID_FIELD: u8 = 2;

/// The ID of the floor control field that holds the talker's SSRC.
pub const SSRC_FIELD: u8 = 14;
/// The RTCP packet type of floor control messages, Maps, Unmaps and Application Paging messages.
pub const RTCP_APP: u8 = 204;
pub const FLOOR_ACK_FIRST_OCTET: u8 = 0x8a;
/// The sender's SSRC in the floor control messages that these helpers build.
pub const SERVER_SSRC: u32 = 0x5e5e_5e5e;

pub fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

pub fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap())
}

pub fn rtp_with(ssrc: u32, sequence: u16, timestamp: u32, payload: &[u8]) -> Vec<u8> {
    [
        &[0x80, 96],
        &sequence.to_be_bytes()[..],
        &timestamp.to_be_bytes(),
        &ssrc.to_be_bytes(),
        payload,
    ]
    .concat()
}

/// Returns a talker's RTP packet for frame number `frame`, with the size and timestamp step of AMR-WB.
pub fn rtp(ssrc: u32, frame: u32) -> Vec<u8> {
    rtp_with(ssrc, frame as u16, frame.wrapping_mul(320), &[frame as u8; 33])
}

/// Returns a floor control message whose Message Sequence Number is `number`. Its SSRC field holds `talker`, and its
/// granted party is a user ID made from `talker`, such as `sip:007@ex` for 7.
pub fn floor_with_talker(subtype: u8, number: u16, talker: u32) -> Vec<u8> {
    let header =
        [&[0x80 | subtype, RTCP_APP, 0, 8], &SERVER_SSRC.to_be_bytes()[..], b"MCPT"].concat();
    let user = format!("sip:{talker:03}@ex");
    [
        &header[..],
        &[4, 10],
        user.as_bytes(),
        &[8, 2],
        &number.to_be_bytes(),
        &[14, 6],
        &talker.to_be_bytes(),
        &[0, 0],
    ]
    .concat()
}

/// Returns a floor control message about talker 1, whose Message Sequence Number is `number`.
pub fn floor(subtype: u8, number: u16) -> Vec<u8> {
    floor_with_talker(subtype, number, 1)
}

/// Appends a padded field to an RTCP APP packet, and updates the packet's length.
pub fn with_field(mut message: Vec<u8>, id: u8, value: &[u8]) -> Vec<u8> {
    message.extend([&[id, value.len() as u8], value].concat());
    message.resize(message.len().next_multiple_of(4), 0);
    message[3] = (message.len() / 4 - 1) as u8;
    message
}

/// Appends a Floor Indicator field to a floor message.
pub fn with_floor_indicator(message: Vec<u8>, flags: u16) -> Vec<u8> {
    with_field(message, 13, &flags.to_be_bytes())
}

/// Splits a compound RTCP packet into its messages.
pub fn messages(mut rtcp: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || rtcp.split_off(..4 + 4 * usize::from(be16(rtcp.get(..4)?, 2))))
}

/// Returns the value of field `id` in an RTCP APP packet.
pub fn field(app: &[u8], id: u8) -> Option<&[u8]> {
    let mut rest = &app[12..];
    while let [found, len, ..] = *rest {
        if found == id {
            return Some(&rest[2..2 + usize::from(len)]);
        }
        rest = &rest[(2 + usize::from(len)).next_multiple_of(4)..];
    }
    None
}
