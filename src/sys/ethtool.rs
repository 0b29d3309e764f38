//! An interface's queues and offloads (`SIOCETHTOOL`). The structures are those of
//! `linux/ethtool.h`, written as 32-bit words that start with the command.

use socket2::{Domain, Socket, Type};
use std::io;
use std::os::fd::AsRawFd;

/// Runs the ethtool command in the first of `words`. The kernel writes its reply to `words`.
///
/// # Safety
///
/// `words` must be long enough for all that the kernel reads and writes for the command in it.
unsafe fn ethtool(interface: &str, words: &mut [u32]) -> io::Result<()> {
    // SAFETY: a C structure of integers and pointers, for which zeros are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, octet) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *place = octet as libc::c_char;
    }
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: the request and `words` outlive the call, and the caller guarantees the length.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Returns the numbers of receive and transmit queues in use, or one of each if the driver does not report them.
pub(crate) fn queue_counts(interface: &str) -> (u32, u32) {
    const ETHTOOL_GCHANNELS: u32 = 0x3c;
    let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: `ethtool_channels` is nine words long.
    if unsafe { ethtool(interface, &mut channels) }.is_err() {
        return (1, 1);
    }
    let [.., receive, transmit, _, combined] = channels;
    ((receive + combined).max(1), (transmit + combined).max(1))
}

/// Returns how many frames each of the network card's receive rings holds, or 0 if the driver does not report it.
pub(crate) fn receive_ring_size(interface: &str) -> u32 {
    const ETHTOOL_GRINGPARAM: u32 = 0x10;
    const RX_PENDING: usize = 5;
    let mut rings = [ETHTOOL_GRINGPARAM, 0, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: `ethtool_ringparam` is nine words long.
    unsafe { ethtool(interface, &mut rings) }.map_or(0, |()| rings[RX_PENDING])
}

/// An offload feature. Each value is the ethtool command that sets the feature.
#[derive(Clone, Copy)]
pub(crate) enum Offload {
    TcpSegmentation = 0x1f,
    GenericReceive = 0x2c,
}

pub(crate) fn set_offload(interface: &str, offload: Offload, is_on: bool) -> io::Result<()> {
    // SAFETY: both commands take an `ethtool_value`, which is two words long.
    unsafe { ethtool(interface, &mut [offload as u32, is_on.into()]) }
}

/// Whether an interface removes 802.1Q or 802.1ad tags from the frames that it receives.
#[derive(Debug, PartialEq)]
pub(crate) enum VlanStripping {
    Off,
    On,
    /// Stripping is on, and the driver does not allow it to be turned off.
    AlwaysOn,
}

pub(crate) fn vlan_stripping(interface: &str) -> io::Result<VlanStripping> {
    const ETHTOOL_GFEATURES: u32 = 0x3a;
    let masks = vlan_stripping_masks(interface)?;
    let mut words = vec![ETHTOOL_GFEATURES, masks.len() as u32];
    words.resize(2 + 4 * masks.len(), 0);
    // SAFETY: the kernel writes two words, and at most the stated number of four-word blocks.
    unsafe { ethtool(interface, &mut words)? };
    Ok(stripping_in(words[2..].as_chunks().0, &masks))
}

/// Each block is an `ethtool_get_features_block`, which describes 32 features.
fn stripping_in(blocks: &[[u32; 4]], masks: &[u32]) -> VlanStripping {
    let mut stripping = VlanStripping::Off;
    for (&[changeable, _requested, active, _never_changed], mask) in blocks.iter().zip(masks) {
        if active & mask & !changeable != 0 {
            return VlanStripping::AlwaysOn;
        } else if active & mask != 0 {
            stripping = VlanStripping::On;
        }
    }
    stripping
}

/// Turns VLAN stripping off. Where it is [`VlanStripping::AlwaysOn`], it stays on and no error is returned.
pub(crate) fn turn_off_vlan_stripping(interface: &str) -> io::Result<()> {
    const ETHTOOL_SFEATURES: u32 = 0x3b;
    let masks = vlan_stripping_masks(interface)?;
    let mut words = vec![ETHTOOL_SFEATURES, masks.len() as u32];
    // Each block names the features to change, and then their new values.
    words.extend(masks.iter().flat_map(|&mask| [mask, 0]));
    // SAFETY: the kernel reads two words, and the stated number of two-word blocks.
    unsafe { ethtool(interface, &mut words) }
}

/// The bits of the two stripping features, with one mask for each block of 32 features. The kernel
/// keeps the names of features stable, but not their positions.
fn vlan_stripping_masks(interface: &str) -> io::Result<Vec<u32>> {
    let names = feature_names(interface)?;
    let mut masks = vec![0; names.len().div_ceil(32)];
    for feature in ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"] {
        let Some(position) = names.iter().position(|name| name == feature) else {
            return Err(io::Error::other(format!("the kernel lists no offload feature {feature}")));
        };
        masks[position / 32] |= 1 << (position % 32);
    }
    Ok(masks)
}

/// The names of all the features that the kernel knows, in the order of their bits.
fn feature_names(interface: &str) -> io::Result<Vec<String>> {
    const ETHTOOL_GSTRINGS: u32 = 0x1b;
    const ETHTOOL_GSSET_INFO: u32 = 0x37;
    const ETH_SS_FEATURES: u32 = 4;
    const WORDS_PER_NAME: usize = 8;
    // The request has a 64-bit mask that selects the string sets, split here into two words.
    let sets = (1_u64 << ETH_SS_FEATURES).to_ne_bytes();
    let sets = sets.as_chunks().0;
    let mut info =
        [ETHTOOL_GSSET_INFO, 0, u32::from_ne_bytes(sets[0]), u32::from_ne_bytes(sets[1]), 0];
    // SAFETY: `ethtool_sset_info` is four words long, and one more for each set that is asked for.
    unsafe { ethtool(interface, &mut info)? };
    let [.., count] = info;
    let mut words = vec![ETHTOOL_GSTRINGS, ETH_SS_FEATURES, count];
    words.resize(3 + count as usize * WORDS_PER_NAME, 0);
    // SAFETY: the kernel writes three words and `count` names. The number of features is fixed when
    // the kernel is compiled, so it cannot have grown since the call above.
    unsafe { ethtool(interface, &mut words)? };
    let text = |name: &[u32]| {
        let octets = name.iter().flat_map(|word| word.to_ne_bytes());
        octets.take_while(|&octet| octet != 0).map(char::from).collect()
    };
    Ok(words[3..].chunks(WORDS_PER_NAME).map(text).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No virtual device has stripping fixed on, so the live checks cannot reach that case.
    #[test]
    fn stripping_is_always_on_if_either_active_feature_cannot_be_changed() {
        let masks = [0b10, 0b100];
        let stripping = |changeable: [u32; 2], active: [u32; 2]| {
            stripping_in(&[0, 1].map(|block| [changeable[block], 0, active[block], 0]), &masks)
        };
        assert_eq!(stripping([0, 0], [!0b10, !0b100]), VlanStripping::Off);
        assert_eq!(stripping([0b10, 0], [0b10, 0]), VlanStripping::On);
        assert_eq!(stripping(masks, [0, 0b100]), VlanStripping::On);
        assert_eq!(stripping([0b10, 0], masks), VlanStripping::AlwaysOn);
        assert_eq!(stripping([0, 0b100], masks), VlanStripping::AlwaysOn);
    }
}
