//! Selects flows by the values of `--flow`.

use super::Flow;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

/// One value of `--flow`.
#[derive(Clone, Copy)]
pub(crate) enum FlowSelector {
    Number(usize),
    Ssrc(u32),
    /// An address and port that is the flow's source or destination.
    HostAndPort(SocketAddr),
    /// An IP address that is the flow's source or destination, with any port.
    Host(IpAddr),
}

impl FlowSelector {
    pub fn matches(self, flow: &Flow) -> bool {
        let ends = [flow.source, flow.destination];
        match self {
            Self::Number(number) => flow.number == number,
            Self::Ssrc(ssrc) => flow.ssrcs.contains(&ssrc),
            Self::HostAndPort(address) => ends.contains(&address),
            Self::Host(host) => ends.iter().any(|end| end.ip() == host),
        }
    }

    /// Whether any of the selectors matches the flow. An empty list selects every flow.
    pub fn any_selects(selectors: &[Self], flow: &Flow) -> bool {
        selectors.is_empty() || selectors.iter().any(|selector| selector.matches(flow))
    }
}

impl FromStr for FlowSelector {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let ssrc = text.strip_prefix("0x").and_then(|hex| u32::from_str_radix(hex, 16).ok());
        let number = text.strip_prefix("flow-").unwrap_or(text).parse().ok();
        (number.map(Self::Number).or(ssrc.map(Self::Ssrc)))
            .or(text.parse().ok().map(Self::HostAndPort))
            .or(text.parse().ok().map(Self::Host))
            .ok_or("expected a flow's number, an SSRC such as 0x1a2b3c4d, or an IP address with or without a port")
    }
}

impl fmt::Display for FlowSelector {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => write!(formatter, "{number}"),
            Self::Ssrc(ssrc) => write!(formatter, "{ssrc:#010x}"),
            Self::HostAndPort(address) => write!(formatter, "{address}"),
            Self::Host(host) => write!(formatter, "{host}"),
        }
    }
}
