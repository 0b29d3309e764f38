//! The state machine of one Diameter connection: capabilities exchange (RFC 6733 5.3),
//! disconnection (5.4) and the watchdog (RFC 3539). When a method returns an error, the caller must
//! send any remaining output and then close the connection.

use super::codes::*;
use super::dictionary::*;
use super::{Avp, Message, Node};
use crate::clock::{Nanos, SECOND};
use crate::mb2c::peers::Reconnect;
use std::net::IpAddr;

const CAPABILITIES_TIMEOUT: Nanos = 3 * SECOND;
const DISCONNECT_TIMEOUT: Nanos = SECOND / 2;
/// The watchdog interval varies at random by up to this much in either direction.
const JITTER: Nanos = 2 * SECOND;
/// Values of Disconnect-Cause.
const REBOOTING: u32 = 0;
const BUSY: u32 = 1;
const DO_NOT_WANT_TO_TALK_TO_YOU: u32 = 2;
/// A peer rejects a second connection from one Origin-Host (RFC 6733 5.6). No Result-Code is defined
/// for that, so the cause can only be guessed.
const SECOND_CONNECTION: &str = "the peer may still hold a connection from this `origin_host`, as it \
    does for a while after an instance has failed; give each instance its own `origin_host`, or \
    shorten the peer's watchdog interval";

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The peer has connected, and this node awaits the Capabilities-Exchange-Request.
    AwaitingRequest,
    /// This node has connected, and awaits the Capabilities-Exchange-Answer.
    AwaitingAnswer,
    Open,
    /// The connection is open, and a watchdog request is unanswered.
    Probing,
    Closing,
}

pub struct Connection {
    state: State,
    /// When the current state times out.
    deadline: Nanos,
    /// This node's own address on the connection, which it sends as Host-IP-Address.
    local: IpAddr,
    /// How long the connection may be silent before a watchdog request is sent.
    watchdog: Nanos,
    input: Vec<u8>,
    /// How many bytes of `input` have been parsed.
    consumed: usize,
    /// The bytes that the caller must send to the peer.
    pub output: Vec<u8>,
    /// The peer's Origin-Host, known once the capabilities have been exchanged.
    pub peer: Option<String>,
    /// How soon the client may connect to this peer again, once this connection has closed.
    pub reconnect: Reconnect,
    /// Whether the peer has sent a watchdog request on this connection.
    pub has_been_probed: bool,
}

impl Connection {
    /// Returns the state of a connection that the peer has opened.
    pub fn accepted(now: Nanos, local: IpAddr, watchdog: Nanos) -> Self {
        Self {
            state: State::AwaitingRequest,
            deadline: now + CAPABILITIES_TIMEOUT,
            local,
            watchdog,
            input: Vec::new(),
            consumed: 0,
            output: Vec::new(),
            peer: None,
            reconnect: Reconnect::Soon,
            has_been_probed: false,
        }
    }

    /// Returns the state of a connection that this node has opened. The
    /// Capabilities-Exchange-Request is already in `output`.
    pub fn dialled(now: Nanos, local: IpAddr, watchdog: Nanos, node: &mut Node) -> Self {
        let mut connection =
            Self { state: State::AwaitingAnswer, ..Self::accepted(now, local, watchdog) };
        let request = node.base_request(CAPABILITIES_EXCHANGE, connection.capabilities());
        connection.send(&request);
        connection
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open | State::Probing)
    }

    /// Adds the likely cause to `why`, which says how the peer has closed the TCP connection.
    pub fn explain_closure(&self, why: String) -> String {
        match self.state {
            State::AwaitingAnswer => {
                format!("{why} during the capabilities exchange; {SECOND_CONNECTION}")
            }
            _ => why,
        }
    }

    /// Buffers bytes from the peer. `poll_message` parses them.
    pub fn receive(&mut self, bytes: &[u8]) {
        self.input.drain(..self.consumed);
        self.consumed = 0;
        self.input.extend(bytes);
    }

    pub(in crate::mb2c) fn send(&mut self, message: &Message) {
        message.write(&mut self.output);
    }

    /// Handles the base protocol's messages, and returns the next message that the caller must
    /// handle.
    pub(in crate::mb2c) fn poll_message(
        &mut self,
        now: Nanos,
        node: &mut Node,
    ) -> Result<Option<Message>, String> {
        while let Some((message, len)) = Message::parse(&self.input[self.consumed..])
            .map_err(|why| format!("a Diameter message is malformed: {why}"))?
        {
            self.consumed += len;
            let is_handled = self.handle_base_message(&message, node)?;
            // Any message shows that the peer is alive.
            if self.is_open() {
                self.state = State::Open;
                self.restart_watchdog(now, node);
            }
            if !is_handled {
                return Ok(Some(message));
            }
        }
        Ok(None)
    }

    pub fn handle_timeout(&mut self, now: Nanos, node: &mut Node) -> Result<(), String> {
        match self.state {
            _ if now < self.deadline => Ok(()),
            State::Open => {
                self.send(&node.base_request(DEVICE_WATCHDOG, vec![]));
                self.state = State::Probing;
                self.restart_watchdog(now, node);
                Ok(())
            }
            State::Probing => Err("the peer does not answer the watchdog".into()),
            State::Closing => Err("the peer did not answer the request to disconnect".into()),
            _ => Err("the peer did not exchange capabilities in time".into()),
        }
    }

    /// Sends a Disconnect-Peer-Request with the cause REBOOTING, which tells the peer that this
    /// node will reconnect. A connection that is not yet open times out at once instead.
    pub fn disconnect(&mut self, now: Nanos, node: &mut Node) {
        if self.is_open() {
            let cause = DISCONNECT_CAUSE.number(REBOOTING);
            self.send(&node.base_request(DISCONNECT_PEER, vec![cause]));
            self.state = State::Closing;
            self.deadline = now + DISCONNECT_TIMEOUT;
        } else if self.state != State::Closing {
            self.deadline = now;
        }
    }

    fn restart_watchdog(&mut self, now: Nanos, node: &mut Node) {
        self.deadline = now + self.watchdog - JITTER + node.random.u64(..2 * JITTER);
    }

    fn capabilities(&self) -> Vec<Avp> {
        let application = AUTH_APPLICATION_ID.number(MB2C_APPLICATION);
        vec![
            HOST_IP_ADDRESS.address(self.local),
            VENDOR_ID.number(0),
            PRODUCT_NAME.text("mb2u"),
            SUPPORTED_VENDOR_ID.number(THREE_GPP),
            VENDOR_SPECIFIC_APPLICATION_ID.group([VENDOR_ID.number(THREE_GPP), application]),
        ]
    }

    /// Handles a message of the base protocol. Returns false if the message is left for the caller
    /// of `poll_message` to handle.
    fn handle_base_message(&mut self, message: &Message, node: &Node) -> Result<bool, String> {
        let base_command = (message.application == BASE_APPLICATION).then_some(message.command);
        match (self.state, base_command, message.is_request()) {
            (State::AwaitingRequest, Some(CAPABILITIES_EXCHANGE), true) => {
                let result = if supports_mb2c(message) { SUCCESS } else { NO_COMMON_APPLICATION };
                self.send(&node.answer(message, result, self.capabilities()));
                self.open(message)?;
            }
            (State::AwaitingAnswer, Some(CAPABILITIES_EXCHANGE), false) => {
                if let Some((code, mut description)) = message.failure() {
                    if matches!(code, Some(UNABLE_TO_COMPLY | ELECTION_LOST)) {
                        description =
                            format!("{}; {SECOND_CONNECTION}", description.trim_end_matches('.'));
                    }
                    return Err(format!("the peer refused the connection: {description}"));
                }
                self.open(message)?;
            }
            (State::AwaitingRequest | State::AwaitingAnswer, ..) => {
                let command = message.command;
                return Err(format!("command {command} arrived before the capabilities exchange"));
            }
            (_, Some(CAPABILITIES_EXCHANGE), true) => {
                self.send(&node.answer(message, SUCCESS, self.capabilities()))
            }
            (_, Some(DEVICE_WATCHDOG), true) => {
                self.has_been_probed = true;
                self.send(&node.answer(message, SUCCESS, []))
            }
            (_, Some(DISCONNECT_PEER), true) => {
                self.send(&node.answer(message, SUCCESS, []));
                let (why, reconnect) = match message.avps.number(DISCONNECT_CAUSE) {
                    Some(REBOOTING) => ("the peer disconnected to restart", Reconnect::Soon),
                    Some(BUSY) => ("the peer disconnected because it is busy", Reconnect::AfterTc),
                    Some(DO_NOT_WANT_TO_TALK_TO_YOU) => (
                        "the peer disconnected, and does not want the connection",
                        Reconnect::AfterTc,
                    ),
                    _ => ("the peer disconnected without a known cause", Reconnect::Soon),
                };
                self.reconnect = reconnect;
                return Err(why.into());
            }
            (State::Closing, Some(DISCONNECT_PEER), false) => return Err("disconnected".into()),
            // Other answers of the base protocol, such as a watchdog's, need no action.
            (_, Some(_), false) => {}
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Completes the capabilities exchange, given the peer's request or answer.
    fn open(&mut self, capabilities: &Message) -> Result<(), String> {
        if !supports_mb2c(capabilities) {
            return Err("the peer offers neither MB2-C nor relaying".into());
        }
        let host = capabilities.avps.text(ORIGIN_HOST).ok_or("the peer sent no Origin-Host")?;
        self.state = State::Open;
        self.peer = Some(host);
        Ok(())
    }
}

/// Whether the peer offers MB2-C, or is a relay, which forwards every application.
fn supports_mb2c(capabilities: &Message) -> bool {
    let avps = &capabilities.avps;
    [avps]
        .into_iter()
        .chain(avps.all_groups(VENDOR_SPECIFIC_APPLICATION_ID))
        .flat_map(|group| {
            group.all_numbers(AUTH_APPLICATION_ID).chain(group.all_numbers(ACCT_APPLICATION_ID))
        })
        .any(|application| [MB2C_APPLICATION, RELAY_APPLICATION].contains(&application))
}
