//! A blocking client of etcd's JSON gateway. gRPC would take `protoc` to build.

mod messages;

pub(super) use messages::*;

use crate::collections::lock;
use crate::config::{ClusterConfig, Problem};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use ureq::Agent;

/// The kind of an error after which a request may or may not have been carried out.
pub(crate) const UNAVAILABLE: ErrorKind = ErrorKind::NotConnected;
/// A request is tried for this long, which outlasts an election among etcd's members.
const PATIENCE: Duration = Duration::from_secs(3);
/// For each member's first try, and then for each octet. Later rounds get more.
const FIRST_TRY: [Duration; 2] = [Duration::from_millis(500), Duration::from_micros(2)];
const BETWEEN_ROUNDS: Duration = Duration::from_millis(50);
/// A watch is opened anew this often, so that one on a dead connection ends.
const WATCH_FOR: Duration = Duration::from_secs(3);
const KEYS_A_PAGE: usize = 5000;
const LONGEST_ANSWER: u64 = 1 << 28;

pub(super) struct Etcd {
    agent: Agent,
    members: Vec<String>,
    /// Counts the failures, and so picks the member.
    turn: AtomicUsize,
    problem: Mutex<Option<String>>,
}

fn unavailable(why: impl Into<String>) -> io::Error {
    io::Error::new(UNAVAILABLE, why.into())
}

impl Etcd {
    pub fn new(config: &ClusterConfig) -> Result<Self, Problem> {
        let settings = Agent::config_builder()
            .tls_config(super::tls::read(config)?)
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false);
        let (agent, members) = (settings.build().into(), config.etcd.clone());
        Ok(Self { agent, members, turn: 0.into(), problem: Mutex::default() })
    }

    pub fn is_in_the_clear_beyond_loopback(&self) -> bool {
        let is_near =
            |host: &str| ["127.", "localhost:", "[::1]:"].iter().any(|it| host.starts_with(it));
        self.members.iter().filter_map(|url| url.strip_prefix("http://")).any(|host| !is_near(host))
    }

    pub fn members(&self) -> usize {
        self.members.len()
    }

    pub fn problem(&self) -> Option<String> {
        lock(&self.problem).clone()
    }

    /// While there is one, [`Self::ask`] fails at once.
    pub fn set_problem(&self, problem: Option<String>) {
        *lock(&self.problem) = problem;
    }

    pub fn check(&self) -> io::Result<()> {
        self.problem().map_or(Ok(()), |why| {
            Err(unavailable(format!("etcd is lost, so nothing can change: {why}")))
        })
    }

    /// Gives what `read` makes of a good answer. After a failure, the next member has its turn.
    fn post<T>(
        &self,
        path: &str,
        body: &str,
        timeout: Duration,
        read: impl FnOnce(ureq::Body) -> io::Result<T>,
    ) -> io::Result<T> {
        let turn = self.turn.load(Relaxed);
        let member = &self.members[turn % self.members.len()];
        // A member that is cut off from the others then says so at once.
        let request = self
            .agent
            .post(format!("{member}/v3/{path}"))
            .header("Grpc-Metadata-hasleader", "true");
        let answer = request.config().timeout_global(Some(timeout)).build().send(body);
        let result = answer.map_err(|error| unavailable(error.to_string())).and_then(|answer| {
            let (head, body) = answer.into_parts();
            if head.status.is_success() {
                read(body)
            } else {
                Err(refusal(head.status.as_u16(), body))
            }
        });
        result.map_err(|error| {
            if error.kind() == UNAVAILABLE {
                let _ = self.turn.compare_exchange(turn, turn + 1, Relaxed, Relaxed);
            }
            io::Error::new(error.kind(), format!("{member}: {error}"))
        })
    }

    /// One try at one member.
    pub fn try_once<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &str,
        timeout: Duration,
    ) -> io::Result<T> {
        self.post(path, body, timeout, |mut body| {
            let json = body.with_config().limit(LONGEST_ANSWER).read_to_vec();
            let json = json.map_err(|error| unavailable(error.to_string()))?;
            serde_json::from_slice(&json).map_err(|_| unavailable("its answer is not etcd's"))
        })
    }

    /// A try that has failed may have been carried out all the same, or may yet be. So the request
    /// is made anew for each, and must bear that.
    pub fn ask<T: DeserializeOwned>(
        &self,
        path: &str,
        mut request: impl FnMut() -> io::Result<Value>,
    ) -> io::Result<T> {
        let (start, mut tries) = (Instant::now(), 0);
        loop {
            self.check()?;
            let (body, round) = (request()?.to_string(), (tries / self.members.len()).min(2));
            let timeout = (FIRST_TRY[0] + FIRST_TRY[1] * body.len() as u32) * (1 << round);
            match self.try_once(path, &body, timeout) {
                Err(error) if error.kind() == UNAVAILABLE && start.elapsed() < PATIENCE => {
                    tries += 1
                }
                Err(error) if error.kind() == UNAVAILABLE => {
                    return Err(unavailable(format!("etcd does not answer: {error}")));
                }
                result => return result,
            }
            if tries.is_multiple_of(self.members.len()) {
                std::thread::sleep(BETWEEN_ROUNDS);
            }
        }
    }

    /// For a transaction that does no harm if it is carried out twice.
    pub fn transact(&self, compare: Vec<Value>, success: Vec<Value>) -> io::Result<Outcome> {
        self.ask("kv/txn", || Ok(transaction(compare.clone(), success.clone(), Vec::new())))
    }

    pub fn get(&self, key: &str) -> io::Result<Option<Entry>> {
        Ok(self.transact(Vec::new(), vec![get(key)])?.found().into_iter().flatten().next())
    }

    /// Gives the value that is there afterwards.
    pub fn get_or_put(&self, key: &str, value: &[u8]) -> io::Result<Vec<u8>> {
        let request =
            || Ok(transaction(vec![is_as_of(key, 0)], vec![put(key, value, 0)], vec![get(key)]));
        let found = self.ask::<Outcome>("kv/txn", request)?.found().into_iter().flatten().next();
        Ok(found.map_or(value.into(), |entry| entry.value))
    }

    /// All that starts with `prefix`, and the revision as of which that is.
    pub fn list(&self, prefix: &str) -> io::Result<(Vec<Entry>, i64)> {
        let (mut all, mut revision) = (Vec::<Entry>::new(), 0);
        loop {
            let mut request =
                span(prefix, &all.last().map_or(prefix.into(), |last| format!("{}\0", last.key)));
            (request["limit"], request["revision"]) = (KEYS_A_PAGE.into(), revision.into());
            let page: Range = self.ask("kv/range", || Ok(request.clone()))?;
            revision = if revision == 0 { page.header.revision } else { revision };
            all.extend(page.kvs);
            if !page.more {
                return Ok((all, revision));
            }
        }
    }

    /// Shows the changes after a revision, for a few seconds or until `each` has had enough.
    pub fn watch(
        &self,
        prefix: &str,
        after: i64,
        mut each: impl FnMut(Changes) -> bool,
    ) -> io::Result<()> {
        let mut request = span(prefix, prefix);
        request["start_revision"] = (after + 1).into();
        let (start, request) = (Instant::now(), json!({ "create_request": request }).to_string());
        self.post("watch", &request, WATCH_FOR, |body| {
            let mut lines = BufReader::new(body.into_reader()).lines().map_while(Result::ok);
            let mut next =
                || serde_json::from_str::<Streamed<Changes>>(&lines.next()?).ok()?.result;
            let has_had_enough = !std::iter::from_fn(&mut next).all(&mut each);
            let has_lasted = start.elapsed() >= WATCH_FOR / 2;
            (has_had_enough || has_lasted)
                .then_some(())
                .ok_or_else(|| unavailable("the watch has ended"))
        })
    }
}

fn refusal(status: u16, mut body: ureq::Body) -> io::Error {
    let answer: Value =
        body.read_to_vec().ok().and_then(|it| serde_json::from_slice(&it).ok()).unwrap_or_default();
    let why = answer["message"].as_str().map_or(format!("HTTP status {status}"), String::from);
    if why.contains("too large") || why.contains("larger than max") {
        let remedy = "make the change in parts, or raise etcd's --max-request-bytes";
        io::Error::new(ErrorKind::FileTooLarge, format!("{why}; {remedy}"))
    } else if why.contains("space exceeded") {
        io::Error::new(
            ErrorKind::StorageFull,
            format!("{why}; compact and defragment etcd, and disarm its alarm"),
        )
    } else if answer["message"].is_string() && (400..=404).contains(&status) {
        io::Error::other(why)
    } else {
        unavailable(why)
    }
}
