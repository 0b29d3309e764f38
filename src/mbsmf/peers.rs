//! The state of the connection to each URL of an `[mbsmf]` table, and the choice among those URLs.

use crate::clock::{Nanos, SECOND};
use crate::config::{Name, Url};

/// The shortest time between two connection attempts at one URL.
const RETRY_DELAY: Nanos = SECOND;

#[derive(PartialEq)]
enum State {
    Closed,
    Connecting,
    Open,
}

struct Peer {
    url: Url,
    state: State,
    next_attempt: Nanos,
    /// Whether any connection attempt has finished.
    has_been_tried: bool,
    /// Whether notifications or a restart may have been missed since the last connection. This is false
    /// while a connection that ended in an orderly way is being replaced at the first attempt.
    is_interrupted: bool,
    /// The end of the pause that the peer has asked for with `Retry-After`.
    paused_until: Nanos,
    /// Why the last connection failed or closed. A new connection clears it.
    problem: Option<String>,
}

/// A peer is identified by the position of its URL in the table.
pub struct Peers {
    peers: Vec<Peer>,
    /// The peer that is asked first for a new TMGI.
    preferred: usize,
}

impl Peers {
    pub fn new(urls: &[Url]) -> Self {
        let peer = |url: &Url| Peer {
            url: url.clone(),
            state: State::Closed,
            next_attempt: 0,
            has_been_tried: false,
            is_interrupted: true,
            paused_until: 0,
            problem: None,
        };
        Self { peers: urls.iter().map(peer).collect(), preferred: 0 }
    }

    pub fn host(&self, peer: usize) -> &Name {
        self.peers[peer].url.text()
    }

    pub fn position(&self, host: &Name) -> Option<usize> {
        self.peers.iter().position(|peer| peer.url.text() == host)
    }

    pub fn connected_hosts(&self) -> impl Iterator<Item = &Name> {
        self.peers.iter().filter(|peer| peer.state == State::Open).map(|peer| peer.url.text())
    }

    pub fn problems(&self, now: Nanos) -> impl Iterator<Item = String> {
        self.peers.iter().filter_map(move |peer| {
            let pause = "the peer is overloaded, and has asked for a pause with Retry-After";
            let problem = peer.problem.as_deref().or((now < peer.paused_until).then_some(pause))?;
            Some(format!("{}: {problem}", peer.url))
        })
    }

    /// Starts a connection attempt that is due, and returns its peer.
    pub fn start_attempt(&mut self, now: Nanos) -> Option<usize> {
        let is_due = |peer: &Peer| peer.state == State::Closed && now >= peer.next_attempt;
        let index = self.peers.iter().position(is_due)?;
        self.peers[index].state = State::Connecting;
        self.peers[index].next_attempt = now + RETRY_DELAY;
        Some(index)
    }

    /// Records a new connection, and returns whether it ends an interruption.
    pub fn handle_connected(&mut self, peer: usize) -> bool {
        let peer = &mut self.peers[peer];
        peer.state = State::Open;
        peer.has_been_tried = true;
        peer.problem = None;
        std::mem::take(&mut peer.is_interrupted)
    }

    /// Records the orderly end of a connection. Servers and proxies end them routinely.
    pub fn handle_orderly_close(&mut self, peer: usize) {
        self.peers[peer].state = State::Closed;
    }

    /// Records that a connection has failed, and returns whether the cause differs from the last one.
    pub fn handle_failure(&mut self, peer: usize, why: &str) -> bool {
        let peer = &mut self.peers[peer];
        peer.state = State::Closed;
        peer.has_been_tried = true;
        peer.is_interrupted = true;
        peer.problem.replace(why.into()).as_deref() != Some(why)
    }

    pub fn pause(&mut self, peer: usize, until: Nanos) {
        let paused_until = &mut self.peers[peer].paused_until;
        *paused_until = until.max(*paused_until);
    }

    /// Makes the peer after `failed` the first choice for new TMGIs.
    pub fn prefer_next_after(&mut self, failed: usize) {
        self.preferred = (failed + 1) % self.peers.len();
    }

    pub fn is_ready(&self, peer: usize, now: Nanos) -> bool {
        self.peers[peer].state == State::Open && now >= self.peers[peer].paused_until
    }

    /// Returns the peers that take requests now.
    pub fn ready(&self, now: Nanos) -> Vec<usize> {
        (0..self.peers.len()).filter(|&peer| self.is_ready(peer, now)).collect()
    }

    pub fn paused_hosts(&self, now: Nanos) -> impl Iterator<Item = &Name> {
        self.peers.iter().filter(move |peer| now < peer.paused_until).map(|peer| peer.url.text())
    }

    /// Returns the peer for a request about a TMGI that `host` holds, if that peer takes requests now.
    /// Without a host, or with one that is no longer configured, the peers are tried in turn.
    pub fn choose(&self, host: Option<&Name>, now: Nanos) -> Option<usize> {
        let count = self.peers.len();
        let mut in_turn = (self.preferred..self.preferred + count).map(|index| index % count);
        // A peer is not passed over only because a later one has connected sooner.
        let is_candidate =
            |&peer: &usize| self.is_ready(peer, now) || !self.peers[peer].has_been_tried;
        let peer =
            host.and_then(|host| self.position(host)).or_else(|| in_turn.find(is_candidate))?;
        self.is_ready(peer, now).then_some(peer)
    }

    /// Resolves the `Location` of a redirection that `from` has sent. Returns the configured peer that
    /// it leads to, and the path and query below that peer's URL.
    pub fn resolve(&self, from: usize, location: &str) -> Option<(usize, String)> {
        let (target, query) = location.split_at(location.find('?').unwrap_or(location.len()));
        let origin = if target.starts_with('/') { self.peers[from].url.origin() } else { "" };
        let target: Url = format!("{origin}{target}").parse().ok()?;
        let matches = self.peers.iter().enumerate().filter_map(|(index, peer)| {
            let path = target.path().strip_prefix(peer.url.path())?;
            let is_below = path.is_empty() || path.starts_with('/');
            (target.origin() == peer.url.origin() && is_below).then_some((index, path))
        });
        let (peer, path) = matches.min_by_key(|(_, path)| path.len())?;
        Some((peer, format!("{path}{query}")))
    }
}
