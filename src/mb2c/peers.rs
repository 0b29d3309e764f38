//! Chooses which of an `[mb2c]` table's peers to connect to next, and when.

use crate::clock::{Nanos, SECOND};

/// How long a peer is left alone after a connection to it has failed or closed.
const RETRY_DELAY: Nanos = SECOND;
/// The same time for a peer that has asked this node to stay away. It is the timer Tc of RFC 6733 12.
const TC: Nanos = 30 * SECOND;

/// When a peer may be connected to again.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reconnect {
    Soon,
    /// The peer has disconnected because it is busy, or does not want the connection (RFC 6733 5.4.3).
    AfterTc,
}

#[derive(Clone, Copy, Default)]
struct Peer {
    not_before: Nanos,
    attempts: usize,
}

/// A connection attempt that is due.
#[derive(Debug, PartialEq)]
pub struct Attempt {
    /// The position of the peer in the table's list.
    pub peer: usize,
    /// How many attempts at this peer came before this one.
    pub number: usize,
}

pub struct PeerSchedule {
    peers: Vec<Peer>,
    /// The position of the peer of the latest attempt.
    current: Option<usize>,
}

impl PeerSchedule {
    pub fn new(peer_count: usize) -> Self {
        Self { peers: vec![Peer::default(); peer_count], current: None }
    }

    /// Starts an attempt at the next peer in turn that may be tried now, if there is one.
    pub fn start_attempt(&mut self, now: Nanos) -> Option<Attempt> {
        let count = self.peers.len();
        let first = self.current.map_or(0, |current| current + 1);
        let mut in_turn = (first..first + count).map(|position| position % count);
        let peer = in_turn.find(|&position| self.peers[position].not_before <= now)?;
        self.current = Some(peer);
        let number = self.peers[peer].attempts;
        self.peers[peer].attempts += 1;
        Some(Attempt { peer, number })
    }

    /// Records that the latest attempt has failed, or that its connection has closed.
    pub fn handle_closed(&mut self, now: Nanos, reconnect: Reconnect) {
        let Some(current) = self.current else { return };
        self.peers[current].not_before = match reconnect {
            Reconnect::Soon => now + RETRY_DELAY,
            Reconnect::AfterTc => now + TC,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the second and the peer of each attempt, if every connection ends at once.
    fn attempts(answers: &[Reconnect], seconds: u64) -> Vec<(u64, usize)> {
        let mut schedule = PeerSchedule::new(answers.len());
        let mut attempts = Vec::new();
        for second in 0..seconds {
            while let Some(Attempt { peer, .. }) = schedule.start_attempt(second * SECOND) {
                attempts.push((second, peer));
                schedule.handle_closed(second * SECOND, answers[peer]);
            }
        }
        attempts
    }

    #[test]
    fn the_next_peer_is_tried_at_once_and_each_peer_once_per_second() {
        let expected = [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2)];
        assert_eq!(attempts(&[Reconnect::Soon; 3], 2), expected);
    }

    #[test]
    fn a_busy_peer_is_left_alone_for_30_seconds_while_the_others_are_tried() {
        assert_eq!(attempts(&[Reconnect::AfterTc], 61), [(0, 0), (30, 0), (60, 0)]);
        let with_second_peer = attempts(&[Reconnect::AfterTc, Reconnect::Soon], 30);
        let attempts_at = |peer| with_second_peer.iter().filter(|(_, at)| *at == peer).count();
        assert_eq!([attempts_at(0), attempts_at(1)], [1, 30]);
    }
}
